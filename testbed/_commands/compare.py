"""`mecfl compare`: tune each method, run it on each seed, and report. `-m` sweeps that."""

import shlex
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ...common._cores import cores
from ...common._errors import InputError
from ...common._lines import say
from ...common._settings.schema import Config
from ...server._records.locking import new_folder
from ...server._records.run_folder import LOG
from ...server._setup import checked_config
from .._runtimes.pool import Submit, local_pool, ray_pool
from .._study import competing
from .._study.comparison import PLAN, Comparison
from .._study.showing import show, show_sweep
from .._study.sweep import SWEEP, ComparisonSweep, point_name
from .arguments import Request
from .compare_plan import only_resumes, planned, swept_points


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
        with _saying_how_to_go_on(comparison.folder), _undoing_wrong_input(comparison.folder):
            competing.run(comparison, config, submit)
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
    folder, points = folders.pop(), swept_points(requests)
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
    except competing.InUseError:
        raise
    except InputError:
        if not (is_stored or any(sweep.folder.glob("*/runs"))):  # wrong input leaves nothing
            shutil.rmtree(sweep.folder)
        raise


def _run_sweep(sweep: ComparisonSweep, comparisons: list[Comparison], config: Config) -> None:
    with (
        competing.locked(sweep.folder),
        _pool(config) as submit,
        _saying_how_to_go_on(sweep.folder),
    ):
        sweep.write_plan(comparisons)  # all take a new baseline, even if this is interrupted
        for number, (point, comparison) in enumerate(zip(sweep.points, comparisons, strict=True)):
            say(f"#{number}: {point_name(point)}")
            competing.run(comparison, config, submit, earlier=comparisons[:number])
            show(comparison)
    show_sweep(sweep)


@contextmanager
def _saying_how_to_go_on(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"To go on: mecfl compare resume={shlex.quote(str(folder))}")
        raise


@contextmanager
def _undoing_wrong_input(folder: Path) -> Iterator[None]:
    """A new comparison with wrong input leaves nothing."""
    is_new = not (folder / "trials").exists()
    try:
        yield
    except competing.InUseError:
        raise
    except InputError:
        if is_new and not (folder / "runs").exists():
            shutil.rmtree(folder / "trials", ignore_errors=True)
            for name in (PLAN, competing.LOCK):
                (folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
        raise


def _pool(config: Config) -> AbstractContextManager[Submit]:
    if address := config.runtime.ray_address:
        return ray_pool(address)
    return local_pool(config.compare.workers or cores(), "mecfl.testbed._runtimes.emulation")
