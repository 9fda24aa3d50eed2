"""Where a device keeps what must last: for one run if it is emulated, and on disk if it is real."""

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from ..common._array import Array
from ..common._cost.profile import Profile
from ..common._files import Record, state_home
from ..common._heap import give_back
from ..common._learning.model_card import ModelCard
from ..common._lines import tell_owner
from ..common._protocol.join import Join
from ..common._protocol.messages import RESIDUAL, RULE_STATE, BadMessageError, Instruction
from ..common._settings.fields import Amount, BatteryJ, Checked
from . import _rule_state as rule_state
from ._data import DeviceData
from ._hardware.throttling import causes, throttle_flags
from ._home.better import is_clearly_worse
from ._home.exposed import ExposedList
from ._home.folder import keep_model
from ._home.receipts import RunReceipt, keep_receipt, read_receipts
from ._memory import Memory
from ._model import DeviceModel
from ._offload.fingerprints import fingerprints
from ._offload.record import DiskRecord, RunRecord
from ._owner import Owner
from ._privacy_record import Runs, editing, record_path, total_epsilon

_KEPT_RUNS = 100  # in the record of the battery

_log = logging.getLogger(__name__)


class RunStore:
    """An emulated device ends with its run, so the server's checkpoint holds what must last."""

    def __init__(self, data: DeviceData) -> None:
        self._rows = len(data.recorded)

    def open(self, memory: Memory) -> None:
        """Called at each greeting."""

    def exposure(self, memory: Memory) -> RunRecord:
        return RunRecord(memory.record, self._rows)

    def list_exposed(self, left: Array, *, is_catching_up: bool = False) -> None:
        """It has nobody to show a list to."""

    def private_steps(self, remembered: Runs) -> AbstractContextManager[Runs]:
        return nullcontext(remembered)

    def rule_state(self, instruction: Instruction, given: Mapping[str, bytes]) -> dict[str, Any]:
        return rule_state.decode(given.get(RULE_STATE))

    def keep_learning(
        self, instruction: Instruction, state: bytes | None, memory: Memory
    ) -> dict[str, bytes]:
        """Keep the rule's state and the residual. Gives the bytes that the server is to hold."""
        kept = {RULE_STATE: state, RESIDUAL: memory.record.get("residual")}
        return {name: content for name, content in kept.items() if isinstance(content, bytes)}

    def spend(self, memory: Memory, joules: float) -> None:
        """With no battery, its profile stays as it is, and need not be sent again."""
        if memory.profile.battery_j is not None:
            memory.keep(memory.profile.after_spending(joules))

    def note(self, memory: Memory, **amounts: float) -> None:
        """It has nobody to give a receipt to."""

    def profile_to_send(self, before: Profile, after: Profile) -> Profile | None:
        return None if after is before else after

    def end_run(self, succeeded: bool, given: Mapping[str, bytes], memory: Memory) -> None:
        """It takes no model home."""


class _BatteryState(Checked):
    spent_j: Amount
    battery_j: BatteryJ  # what is left


class _BatteryFile(Checked):
    format: Literal[1]
    runs: dict[str, _BatteryState]  # by the run's id, the latest last


class DiskStore:
    """A real device's records outlast a kill of both sides. Its owner's folder shows them."""

    def __init__(
        self, owner: Owner, join: Join, name: str, model: DeviceModel, data: DeviceData
    ) -> None:
        self._owner = owner
        self._folder = owner.out
        self._model = model
        self._data = data
        self._run_id = model.job.run_id
        self._flags_at_start = throttle_flags()
        self._states = rule_state.DiskStates(self._run_id, name)
        self._privacy_path = record_path(owner)
        battery_path = state_home() / "battery" / f"{join.name}.json"
        self._battery = Record(battery_path, "the record of the battery")

        known_by = fingerprints(data.recorded)
        file = f"public/{join.name}.bin" if owner.data.is_public else "own.bin"
        self._exposure = DiskRecord(state_home() / "exposure" / file, known_by)
        source = owner.data.path.name if owner.data.path else model.job.public_data or ""
        self._list = owner.out and ExposedList(owner.out, source, data.recorded, known_by.hashes[0])

    def open(self, memory: Memory) -> None:
        """A run that the device comes back to keeps its spent joules and its receipt."""
        spent_j, batteries_j = memory.profile.spent_j, [memory.profile.battery_j]
        with self._battery.locked() as content:
            if recorded := self._spent_in(content).get(self._run_id):
                spent_j = max(spent_j, recorded.spent_j)
                batteries_j.append(recorded.battery_j)
        if self._owner.battery_j is not None:
            batteries_j.append(max(self._owner.battery_j - spent_j, 0.0))
        battery_j = min((joules for joules in batteries_j if joules is not None), default=None)
        memory.change(spent_j=spent_j, battery_j=battery_j)

        run = f"run-{self._run_id}"  # so that no spreadsheet takes it for a number
        known = [RunReceipt(started=_now(), run=run)]
        if "Receipt" in memory.record:
            known.append(_receipt(memory))
        if self._folder:
            known += [one for one in read_receipts(self._folder) if one.run == run]
        self._keep_receipt(known[-1], memory)

    def exposure(self, memory: Memory) -> DiskRecord:
        return self._exposure

    def list_exposed(self, left: Array, *, is_catching_up: bool = False) -> None:
        if self._list:
            self._list.add(left, is_catching_up=is_catching_up)

    def private_steps(self, remembered: Runs) -> AbstractContextManager[Runs]:
        """Only its own record counts, and nothing that the server says it remembers."""
        return editing(self._privacy_path)

    def rule_state(self, instruction: Instruction, given: Mapping[str, bytes]) -> dict[str, Any]:
        return self._states.load(instruction.accepted_round)

    def keep_learning(
        self, instruction: Instruction, state: bytes | None, memory: Memory
    ) -> dict[str, bytes]:
        if state is not None:
            self._states.save(instruction.round, instruction.accepted_round, state)
        self._note_slowdown(memory)  # now, as the board is warmest after its training
        return {}

    def _note_slowdown(self, memory: Memory) -> None:
        receipt = _receipt(memory)
        earlier = set(receipt.slowed_by.split(" and ")) if receipt.slowed_by else set()
        if found := causes(throttle_flags(), self._flags_at_start) - earlier:
            slowed_by = " and ".join(sorted(earlier | found))
            _log.warning("this board is slowed by %s", slowed_by)
            self._keep_receipt(receipt.model_copy(update={"slowed_by": slowed_by}), memory)

    def spend(self, memory: Memory, joules: float) -> None:
        """A device with no limit on its battery is spared the writing."""
        memory.keep(after := memory.profile.after_spending(joules))
        if after.battery_j is None:
            return
        spent = _BatteryState(spent_j=after.spent_j, battery_j=after.battery_j)
        with self._battery.locked() as content:
            others = [item for item in self._spent_in(content).items() if item[0] != self._run_id]
            runs = dict(others[-_KEPT_RUNS:]) | {self._run_id: spent}
            self._battery.write(_BatteryFile(format=1, runs=runs).model_dump_json().encode())

    def note(self, memory: Memory, **amounts: float) -> None:
        receipt = _receipt(memory).plus(**amounts)
        if amounts.get("rounds"):  # a finished run may be resumed
            receipt = receipt.model_copy(update={"outcome": "unfinished", "finished": None})
        self._keep_receipt(receipt, memory)

    def profile_to_send(self, before: Profile, after: Profile) -> Profile:
        """Always, as the server may have missed a reply."""
        return after

    def end_run(self, succeeded: bool, given: Mapping[str, bytes], memory: Memory) -> None:
        """Take the last model home. Whatever goes wrong, the earlier one stays in its place."""
        if not succeeded:
            return self._close(memory, outcome="failed", finished=None)
        try:
            weights = self._model.whole_weights(given)
        except BadMessageError:
            self._close(memory, outcome="failed", finished=None)
            raise
        fields = self._scores(weights)
        if self._folder:
            fields["installed"] = self._install(weights, self._folder)
        self._close(memory, outcome="finished", finished=_now(), **fields)
        if self._folder:
            tell_owner(f"The model is in {self._folder}")

    def _install(self, weights: Array, folder: Path) -> str:
        model, job = self._model, self._model.job
        is_choosy, test = self._owner.install == "better", self._data.test
        if is_choosy and is_clearly_worse(model.evaluator, weights, job.spec, folder, test):
            return "kept"
        give_back(weights.nbytes)  # what the tests have used
        card = ModelCard(job.spec, self._data.rows.about, model.config, job.seed)
        keep_model(folder, model.packed.save(weights), card.encode())
        return "new"

    def _scores(self, weights: Array) -> dict[str, Any]:
        """For the receipt. A failure may depend on a sample, so the server must not hear of it."""
        test = self._data.test
        try:
            scores = self._model.evaluator.evaluate(weights, test) if len(test) else {}
        except Exception as error:  # a user's model can fail in any way
            _log.warning("the model cannot be tested on this device's samples: %s", error)
            return {}
        return {name: scores[name] for name in RunReceipt.model_fields if name in scores}

    def _close(self, memory: Memory, **fields: Any) -> None:
        self._keep_receipt(_receipt(memory).model_copy(update=fields), memory)
        tell_owner(_receipt(memory).text())

    def _keep_receipt(self, receipt: RunReceipt, memory: Memory) -> None:
        me = memory.profile
        so_far = {
            "exposure": me.exposed / max(me.exposable, 1),
            "epsilon": me.privacy and me.privacy.epsilon,
            "privacy_delta": me.privacy and me.privacy.delta,
            "total_epsilon": me.privacy and total_epsilon(self._owner),
        }
        receipt = receipt.model_copy(update=so_far)
        memory.record["Receipt"] = receipt.model_dump_json()
        if self._folder:
            keep_receipt(self._folder, receipt)

    def _spent_in(self, content: bytes | None) -> dict[str, _BatteryState]:
        try:
            return {} if content is None else _BatteryFile.model_validate_json(content).runs
        except ValueError:
            raise self._battery.refusal() from None


Store = RunStore | DiskStore


def _receipt(memory: Memory) -> RunReceipt:
    return RunReceipt.model_validate_json(str(memory.record["Receipt"]))


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
