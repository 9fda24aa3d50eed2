"""The loop of rounds. Flower's `Strategy.start` is not used, as it cannot stop early or resume."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

from flwr.serverapp import Grid

from ..common._array import Array
from ..common._errors import DivergedError, RunError
from ..common._heap import give_back
from ..common._settings.schema import Config
from ._best_forecast import Repeat, best_forecast
from ._records.checkpoint import State
from ._records.console import why_idle
from ._records.round_rows import rows_of
from ._records.rows import RoundRecord, Row
from ._records.run_folder import RunFolder
from ._records.score_table import with_absent
from ._records.script_file import ScriptFile
from ._scheduling.device_tests import plan_with_test
from ._state import KEPT
from ._stopping import may_end_untested, stop_reason, surely_goes_on
from ._strategy import OffloadStrategy

Scores = dict[str, Any]

_IN_EACH_ROUND = ("loss", "accuracy", "r2", "mae")


@dataclass
class Loop:
    config: Config
    strategy: OffloadStrategy
    folder: RunFolder
    script: ScriptFile
    state: Callable[[], State]  # all that a checkpoint holds; later rounds change none of it
    test: Callable[[Array], Scores] | None  # on the server; None if the devices test
    most_loss: float  # beyond which training has diverged
    show: Callable[[RoundRecord], None]
    # In an emulation, the next round goes ahead during a test that cannot end the run.
    may_overlap: bool
    repeat: Repeat
    _testing: tuple[RoundRecord, list[Row], State, Future[Scores]] | None = None
    _scores: Scores = field(default_factory=dict)  # the latest

    def run(self, grid: Grid) -> None:
        folder, round_ = self.folder, len(self.folder.rounds)  # a resumed run has rounds already
        self._scores = folder.saved.scores if folder.saved else {}
        with ThreadPoolExecutor(1, "test") as thread:
            try:
                while not (reason := stop_reason(folder, self.config, self.script.last_round)):
                    round_ += 1
                    self._round(grid, round_, thread)
            finally:  # a round that is whole is kept, even if the next one has failed
                self._save_tested()
        _require_training(folder)
        folder.stop_reason = reason

    def _round(self, grid: Grid, round_: int, thread: ThreadPoolExecutor) -> None:
        config, strategy = self.config, self.strategy
        absent, started = strategy.gather(grid), time.perf_counter()
        self.script.before(round_)
        if self.test:
            plan = strategy.scheduler.plan(round_, absent)
        else:
            most_s = config.stop.time_s
            left_s = most_s and most_s - self.folder.totals.sums["time_s"]
            is_planned = config.is_tested(round_)
            plan = plan_with_test(strategy.scheduler, round_, absent, is_planned, left_s)

        settled, edge_weight = strategy.train(grid, plan)
        record, rows = rows_of(settled)
        is_due = config.is_tested(round_) or may_end_untested(record, self.folder, config)
        scores: Scores = {}
        if is_due and not self.test:
            settled, scores = strategy.test(grid, settled)
            record, rows = rows_of(settled)
        record = replace(record, edge_weight=edge_weight, wall_s=time.perf_counter() - started)

        state, weights = self.state(), strategy.model.averaged
        self._save_tested()
        if not (is_due and self.test):
            self._save(record, rows, state, scores)
        elif self.may_overlap and surely_goes_on(record, config):
            self._testing = record, rows, state, thread.submit(self.test, weights)
        else:
            self._save(record, rows, state, self.test(weights))

    def _save_tested(self) -> None:
        if testing := self._testing:
            self._testing = None
            self._save(*testing[:3], testing[3].result())

    def _save(self, record: RoundRecord, rows: list[Row], state: State, scores: Scores) -> None:
        model = self.strategy.model
        if scores:
            _require_sound(scores, self.most_loss)
            scores = with_absent(scores | {"tested_round": record.round}, self._scores)
            model.kept, scores = best_forecast(
                state.arrays["weights"], scores, model.kept, self._scores, self.repeat
            )
            for name in _IN_EACH_ROUND:
                setattr(record, name, scores.get(name))
            self._scores = scores
        state.scores.update(self._scores | state.scores)
        if model.kept is not None:
            state.arrays[KEPT] = model.kept
        give_back(state.arrays["weights"].nbytes)  # what the test has used
        self.folder.add(record, rows, state)
        self.show(record)


def _require_sound(scores: Scores, most_loss: float) -> None:
    losses = [own["loss"] for own in scores.get("devices", {"": scores}).values()]
    if not min(losses) < most_loss:
        raise DivergedError


def _require_training(folder: RunFolder) -> None:
    """An untrained model must not pass for a result, nor replace a device's good one."""
    rounds = folder.rounds
    if any(record.devices and record.upload_bytes != 0 for record in rounds):
        return
    if not any(record.edge_train_s for record in rounds):
        raise RunError(f"nobody trained, so the run has no model. {why_idle(rounds[-1])}")
    if any(record.upload_bytes or record.waited_for_deadline for record in rounds):
        folder.warnings.keep(
            "No device's update counted in any round, so only the edge has trained; the status "
            "column of devices.csv says why."
        )
