"""`mecfl compare`: tune each method, run it on each seed, and report."""

import shlex
import shutil
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from ...common._cores import cores
from ...common._data.load import task_of
from ...common._errors import InputError
from ...common._lines import say
from ...common._settings.schema import Config
from ...server._records.console import progress_bar
from ...server._records.locking import new_folder
from ...server._records.run_folder import LOG
from ...server._setup import checked_config
from .._output import counted
from .._report.target import target_name
from .._runtimes.pool import Submit, local_pool, ray_pool
from .._study.comparison import PLAN, Comparison
from .._study.sweep import SWEEP, ComparisonSweep, point_name
from .._study.trial import fingerprint
from .._study.tuning import Contender
from .arguments import Request
from .compare_plan import only_resumes, planned


def main(request: Request) -> Path:
    config = checked_config(request.settings, request.given)
    folder = config.resume or config.out
    if folder and (folder / SWEEP).exists():
        if not only_resumes(request, config):
            raise InputError(f"{folder} holds a sweep; go on with only resume={folder}")
        sweep = ComparisonSweep.open(folder)
        _run_sweep(sweep, [planned(request, config, one) for one in sweep.folders], config)
        return folder
    with _pool(config) as submit:  # its workers start while the plan is made
        comparison = planned(request, config, folder)
        if not (folder and (folder / PLAN).exists()):
            comparison = replace(comparison, folder=new_folder(folder))
            comparison.write_plan()
            (comparison.folder / LOG).unlink()  # it only reserved the folder
        with _saying_how_to_go_on(comparison.folder):
            _run(comparison, config, submit)
    show(comparison)
    return comparison.folder


def multirun(requests: list[Request]) -> None:
    """Every plan is checked and stored before the first comparison begins."""
    if len(requests) == 1:
        main(requests[0])
        return
    configs = [checked_config(request.settings, request.given) for request in requests]
    if len(folders := {config.resume or config.out for config in configs}) > 1:
        raise InputError("a sweep of comparisons has one folder; give one out= or resume=")
    folder, points = folders.pop(), _points(requests)
    is_stored = bool(folder and (configs[0].resume or (folder / SWEEP).exists()))
    if folder and is_stored and ComparisonSweep.open(folder).points != points:
        raise InputError(
            f"the sweep in {folder} has other values; name a new out=, or go on with only "
            f"resume={folder}"
        )
    comparisons = [
        planned(request, config, folder / str(number) if folder and is_stored else None)
        for number, (request, config) in enumerate(zip(requests, configs, strict=True))
    ]
    sweep = ComparisonSweep(folder if folder and is_stored else new_folder(folder), points)
    comparisons = [
        replace(c, folder=own) for c, own in zip(comparisons, sweep.folders, strict=True)
    ]
    if not is_stored:
        sweep.write_plan(comparisons)
        (sweep.folder / LOG).unlink()
    try:
        _run_sweep(sweep, comparisons, configs[0])
    except InputError:
        if not (is_stored or any(sweep.folder.glob("*/runs"))):  # wrong input leaves nothing
            shutil.rmtree(sweep.folder)
        raise


def show(comparison: Comparison) -> None:
    from .._study.cautions import cautions
    from .._study.comparison_page import Outcome
    from .._study.standings import table

    (outcome := Outcome(comparison)).write()
    say(f"\n{outcome.caption}:")
    _say_table(*table(outcome.standings, outcome.settings.objective))
    sentences = [*outcome.verdicts(str), *cautions(comparison, outcome.standings)]
    say("\n".join(["", *sentences, f"Results: {comparison.folder} (open report.html)"]))


def show_sweep(sweep: ComparisonSweep) -> None:
    from .._study.comparison_page import Outcome
    from .._study.sweep_page import write_sweep

    outcomes = list(map(Outcome, sweep.comparisons()))
    say(f"\n{outcomes[0].caption}:")
    _say_table(*write_sweep(sweep, outcomes))
    say(f"\nResults: {sweep.folder} (open report.html)")


def write_run_pages(comparison: Comparison, method: str) -> None:
    from .._report.run_page import ensure_page

    for seed in comparison.settings.seeds:
        ensure_page(comparison.run(method, seed))


def _points(requests: list[Request]) -> list[dict[str, str]]:
    """The settings that differ. Each request has the same keys, in the same order."""
    swept = [
        lines for lines in zip(*(r.overrides for r in requests), strict=True) if len(set(lines)) > 1
    ]
    points = [
        {line.partition("=")[0].lstrip("+"): _short(line.partition("=")[2]) for line in lines}
        for lines in zip(*swept, strict=True)
    ]
    if len(set(map(point_name, points))) < len(requests):
        raise InputError("a sweep of comparisons must have no repeated values")
    return points


def _short(value: str) -> str:
    """Hydra writes 16e9 out in full."""
    with suppress(ValueError):
        if value.endswith(".0") and float(f"{float(value):g}") == float(value):
            return f"{float(value):g}"
    return value


def _run_sweep(sweep: ComparisonSweep, comparisons: list[Comparison], config: Config) -> None:
    for comparison in comparisons:  # all take a new baseline, even if this is interrupted
        comparison.write_plan()
    with _pool(config) as submit, _saying_how_to_go_on(sweep.folder):
        for number, (point, comparison) in enumerate(zip(sweep.points, comparisons, strict=True)):
            say(f"#{number}: {point_name(point)}")
            _run(comparison, config, submit, comparisons[:number], is_kept=True)
            show(comparison)
    show_sweep(sweep)


def _run(
    comparison: Comparison,
    config: Config,
    submit: Submit,
    earlier: Sequence[Comparison] = (),
    is_kept: bool = False,
) -> None:
    """A method that one of the `earlier` has run with the same settings is not run again."""
    with _locked(comparison, is_kept) as scratch:
        comparison.write_plan()
        inputs = _checked_inputs(comparison, submit)
        for other in earlier:
            if other.first_inputs(inputs) == inputs:
                comparison.adopt(other)
        _announce(comparison)
        _compete(comparison, submit, None if config.runtime.ray_address else scratch, config.report)


@contextmanager
def _saying_how_to_go_on(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"To go on: mecfl compare resume={shlex.quote(str(folder))}")
        raise


def _announce(comparison: Comparison) -> None:
    config, settings = comparison.shared, comparison.settings
    target = target_name(settings.target, task_of(config.data, config.partition) == "regression")
    goal = "for the best score" if settings.objective == "score" else f"to {target}"
    trials, seeds = counted(settings.trials, "trial"), counted(len(settings.seeds), "seed")
    say(f"Comparing {', '.join(comparison.methods)} {goal}, with {trials} each and {seeds}")


def _say_table(heads: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    for row in (heads, *rows):
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def _locked(comparison: Comparison, is_kept: bool) -> Iterator[Path]:
    """Gives a folder for runs in progress. A new comparison with wrong input leaves nothing."""
    folder, scratch = comparison.folder, comparison.folder / ".running"
    is_new = not (is_kept or (folder / "trials").exists())
    try:
        with FileLock(folder / ".lock", timeout=0):
            scratch.mkdir(exist_ok=True)
            try:
                yield scratch
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
    except Timeout:
        raise InputError(f"{folder} is in use by a comparison that is still going") from None
    except InputError:
        if is_new and not (folder / "runs").exists():
            shutil.rmtree(folder / "trials", ignore_errors=True)
            for name in (PLAN, ".lock"):
                (folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
        raise


def _pool(config: Config) -> AbstractContextManager[Submit]:
    if address := config.runtime.ray_address:
        return ray_pool(address)
    return local_pool(config.compare.workers or cores(), "mecfl.testbed._runtimes.emulation")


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
