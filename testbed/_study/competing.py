"""Running one comparison in its folder: all its methods at once, on a pool of workers."""

import shutil
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ...common._data.load import task_of
from ...common._errors import InputError
from ...common._lines import say
from ...common._settings.schema import Config
from ...server._records.console import progress_bar
from .._output import counted
from .._report.target import goal_name
from .._runtimes.pool import Submit
from .comparison import Comparison
from .showing import write_run_pages
from .trial import fingerprint
from .tuning import Contender

LOCK = ".lock"


def run(
    comparison: Comparison, config: Config, submit: Submit, earlier: Sequence[Comparison] = ()
) -> None:
    """A method that one of the `earlier` has run with the same settings is not run again."""
    scratch = comparison.folder / ".running"
    with locked(comparison.folder):
        comparison.write_plan()  # it may have a new baseline
        inputs = _checked_inputs(comparison, submit)
        for other in earlier:
            if other.first_inputs(inputs) == inputs:
                comparison.adopt(other)
        _announce(comparison)
        scratch.mkdir(exist_ok=True)
        try:
            is_local = not config.runtime.ray_address
            _compete(comparison, submit, scratch if is_local else None, config.report)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    try:
        with FileLock(folder / LOCK, timeout=0):
            yield
    except Timeout:
        raise InUseError(f"{folder} is in use by a comparison that is still going") from None


class InUseError(InputError):
    """Another process has the folder, so nothing in it may be cleaned up."""


def _announce(comparison: Comparison) -> None:
    config, settings = comparison.shared, comparison.settings
    goal = goal_name(settings, task_of(config.data, config.partition) == "regression")
    trials, seeds = counted(settings.trials, "trial"), counted(len(settings.seeds), "seed")
    say(f"Comparing {', '.join(comparison.methods)} {goal}, with {trials} each and {seeds}")


def _checked_inputs(comparison: Comparison, submit: Submit) -> str:
    """Results from before and after a change of the data must never be mixed."""
    method, seed = next(iter(comparison.methods)), comparison.settings.seeds[0]
    ended = submit(fingerprint, comparison.config(method, {}, seed, tuning=False)).result()
    if ended.error:
        raise ended.error
    if comparison.first_inputs(ended.value) != ended.value:
        raise InputError(
            f"the cell file, signal log, data or model of the comparison in {comparison.folder} "
            "has changed since it began. Put it back, or name a new out="
        )
    return ended.value


def _compete(comparison: Comparison, submit: Submit, scratch: Path | None, has_pages: bool) -> None:
    """Each method waits for its own batches in a thread, so that no core waits for a method."""
    done, lock = 0, threading.Lock()

    def tell(runs: int, line: str | None) -> None:
        nonlocal done
        with lock:
            advance(done := done + runs)
            if line:
                say(f"[{done:>{len(str(total))}}/{total} runs] {line}")

    contenders = [Contender(comparison, name, submit, scratch, tell) for name in comparison.methods]
    total, threads = sum(one.runs for one in contenders), ThreadPoolExecutor(len(contenders))
    with progress_bar("runs", total) as advance:
        competing = {
            threads.submit(one.compete): name
            for one, name in zip(contenders, comparison.methods, strict=True)
        }
        threads.shutdown(wait=False)
        for one in as_completed(competing):
            one.result()
            if has_pages:
                write_run_pages(comparison, competing[one])
