"""What a real device has spent of its battery in each run. It outlasts a kill of both sides."""

from typing import Literal

from ..common._cost.profile import Profile
from ..common._files import Record, state_home
from ..common._protocol.join import read_join
from ..common._settings.fields import Amount, BatteryJ, Checked
from ._owner import Owner

_KEPT_RUNS = 100


class Charge(Checked):
    spent_j: Amount
    battery_j: BatteryJ  # what is left


class _BatteryFile(Checked):
    format: Literal[1]
    runs: dict[str, Charge]  # by the run's id, the latest last


class BatteryRecord:
    def __init__(self, owner: Owner, run_id: str) -> None:
        assert owner.join
        path = state_home() / "battery" / f"{read_join(owner.join).name}.json"
        self._record = Record(path, "the record of the battery")
        self._run = run_id
        self._kept: Charge | None = None

    def read(self) -> Charge | None:
        with self._record.locked() as content:
            return self._runs(content).get(self._run)

    def keep(self, profile: Profile) -> None:
        """A device with no limit on its battery is spared the writing."""
        if profile.battery_j is None:
            return
        charge = Charge(spent_j=profile.spent_j, battery_j=profile.battery_j)
        if charge != self._kept:
            with self._record.locked() as content:
                others = [item for item in self._runs(content).items() if item[0] != self._run]
                runs = dict(others[-_KEPT_RUNS:]) | {self._run: charge}
                self._record.write(_BatteryFile(format=1, runs=runs).model_dump_json().encode())
            self._kept = charge

    def _runs(self, content: bytes | None) -> dict[str, Charge]:
        try:
            return {} if content is None else _BatteryFile.model_validate_json(content).runs
        except ValueError:
            raise self._record.refusal() from None
