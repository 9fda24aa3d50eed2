"""One run of a comparison. It runs in a worker, which may be on another machine."""

import logging
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ...common._errors import InputError, RunError
from ...common._parts import PartError
from ...common._settings.schema import Config
from ...server._records.console import listening
from ...server._records.locking import locked_folder
from ...server._records.rows import RoundRecord
from ...server._records.summary import read_summary
from ...server._setup import Setup
from .._report.target import to_end, to_target

_log = logging.getLogger(__name__)


@dataclass(frozen=True, order=True)
class Score:
    """Lower is better: any trial that reaches the target beats all that do not."""

    missed: bool
    value: float  # the cost; or else 1 minus its best score or, for a miss, its last one


class _BeatenError(RunError):
    """A trial can no longer do better than an earlier one."""


def score_trial(config: Config, objective: str, bound: float, scratch: Path | None) -> Score:
    """Stops once the sum of the column `objective` cannot beat `bound`. Divergence is a miss."""
    target = config.compare.target
    rounds: list[RoundRecord] = []
    spent = at_best = 0.0
    is_holding = False

    def watch(record: RoundRecord) -> None:
        nonlocal spent, at_best, is_holding
        spent += getattr(record, objective)
        is_on_target = is_holding if record.score is None else record.score >= target
        at_best = at_best if is_holding and is_on_target else spent
        is_holding = is_on_target
        rounds.append(record)
        if at_best > bound:
            raise _BeatenError("an earlier trial was better")

    is_for_score = objective == "score"
    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        listening(rounds.append if is_for_score else watch),
    ):
        error = _run(config, Path(folder))
    if is_for_score:
        best = None if error else to_end(rounds, target, config.stop.time_s)["score"]
        return Score(best is None, 1 - (best or 0))
    result = to_target(rounds, target)
    if result["reached"]:
        return Score(False, result[objective])
    if rounds and rounds[-1].score is not None:
        return Score(True, 1 - rounds[-1].score)
    return Score(True, 1.0)


def final_run(config: Config, scratch: Path | None, is_proven: bool) -> dict[str, bytes]:
    """The files of the run's folder. A run that fails is a miss, and its summary says why.

    So is a refusal of settings that `is_proven` says have run before: each seed draws a new cell,
    which may be too slow for a tuned deadline.
    """
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        if error := _run(config, folder := Path(name)):
            if isinstance(error, InputError) and not is_proven:
                raise error
            _log.warning("seed %d of a tuned method is a miss: %s", config.seed, error)
        return {file.name: file.read_bytes() for file in folder.iterdir() if file.name[0] != "."}


def fingerprint(config: Config) -> str:
    """Of the data, the cell and the model."""
    from ...server._inputs import Inputs

    return Inputs.load(Setup.of(config)).fingerprint


def _run(config: Config, folder: Path) -> InputError | RunError | None:
    """Returns what ended the rounds early. A fault of the machine is no result, and is raised."""
    from .._runtimes.emulation import emulate

    config = config.model_copy(update={"out": folder})
    with locked_folder(config):
        try:
            emulate(Setup.of(config), folder, workers=[])
        except (InputError, RunError) as error:
            cause = error.__cause__
            if isinstance(cause, PartError):
                cause = cause.__cause__
            if isinstance(cause, OSError | MemoryError):
                raise RunError(f"{cause!r}. Fix that, then go on with resume=") from None
            if isinstance(error.__cause__, PartError):
                _log.warning("a run counts as a miss, since %s", error.__cause__)
            if not read_summary(folder):
                raise
            return error
    return None
