"""`mecfl compare`: tune each method, run it on each seed, and report."""

import logging
import re
import shlex
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ...common._cores import cores
from ...common._data.load import task_of
from ...common._errors import InputError
from ...common._lines import say
from ...common._settings.compose import compose_with_given
from ...common._settings.schema import CompareConfig, Config
from ...server._records.console import progress_bar
from ...server._records.locking import new_folder
from ...server._records.run_folder import LOG
from ...server._setup import Setup, checked_config
from .._runtimes.pool import Submit, local_pool, ray_pool
from .._study.comparison import PLAN, Comparison
from .._study.fairness import make_fair
from .._study.target import target_name
from .._study.trial import fingerprint
from .._study.tuning import Contender
from .arguments import Request

# These say where and how the runs are made, and change no result.
_INCIDENTAL = ("out", "resume", "runtime", "runtime.", "compare.workers", "report")
_OVERRULED = ("rounds", "stop.epsilon", "stop.accuracy", "data.validation")
# Free rounds would flatter the methods that take many.
_CHARGED = {"latency_s": 0.05, "downlink": True}

_log = logging.getLogger(__name__)


def main(request: Request) -> Path:
    config = checked_config(request.settings, request.given)
    comparison = _comparison(request, config)
    folder = comparison.folder
    with _locked(comparison) as scratch, _pool(config) as submit:
        try:
            _check_inputs(comparison, submit)
            _announce(comparison)
            _compete(comparison, submit, None if config.runtime.ray_address else scratch)
        except KeyboardInterrupt:
            say(f"To go on: mecfl compare resume={shlex.quote(str(folder))}")
            raise
    show(comparison)
    return folder


def _announce(comparison: Comparison) -> None:
    config, settings = comparison.shared, comparison.settings
    target = target_name(settings.target, task_of(config.data, config.partition) == "regression")
    say(
        f"Comparing {', '.join(comparison.methods)} to {target}, with {settings.trials} trials "
        f"each and {len(settings.seeds)} seed(s)"
    )


def show(comparison: Comparison) -> None:
    from .._study.comparison_page import write_report

    heads, rows, sentences = write_report(comparison)
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    say("\nModelled costs to the target, as the mean ± deviation over the seeds that reached it:")
    for row in (heads, *rows):
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    say("\n".join(["", *sentences, f"Results: {comparison.folder} (open report.html)"]))


def _comparison(request: Request, config: Config) -> Comparison:
    """The one that `resume=` names, or that `out=` holds if it has the same plan; or a new one."""
    keys = set(request.given.typed)
    if config.resume and all(key.startswith(_INCIDENTAL) for key in keys):
        return Comparison.open(config.resume)
    if "method" in keys:
        raise InputError("name the methods as a list: compare.methods=[A,B]")
    for key in keys.intersection(_OVERRULED):
        _log.warning("%s is not used: a run ends on compare.target, or after compare.rounds", key)
    folder = config.resume or config.out
    is_stored = folder and (config.resume or (folder / PLAN).exists())
    stored = Comparison.open(folder) if folder and is_stored else None
    names = config.compare.methods
    are_default = names == CompareConfig().methods and "compare.methods" not in keys
    if stored and are_default:
        names = list(stored.methods)
    methods = {name: _method(request, name, keys) for name in names}
    make_fair(methods, keys, request.config_dir)

    refusals = {name: problem for name in names if (problem := _refusal(methods, name))}
    if refusals and not (are_default and len(refusals) < len(names)):
        raise InputError(next(iter(refusals.values())))
    for name, problem in refusals.items():
        _log.warning("%s is left out: %s", name, problem)
        del methods[name]

    if stored:
        if not stored.has_plan_of(methods, keys):
            raise InputError(
                f"the comparison in {folder} has other settings; name a new out=, or go on with "
                f"only resume={folder}"
            )
        return stored
    comparison = Comparison(new_folder(config.out), methods)
    comparison.write_plan()
    (comparison.folder / LOG).unlink()  # it only reserved the folder
    return comparison


def _refusal(methods: dict[str, dict[str, Any]], name: str) -> str | None:
    """Why the method cannot run with these settings, or with some of those that it would try."""
    planned = Comparison(Path(), methods)
    for values in [{}, *planned.space(name).extremes()]:
        config = planned.config(name, values, planned.settings.seeds[0], tuning=False)
        try:
            Setup.of(config)
        except InputError as error:
            return f"method={name}: {error}"
    return None


def _method(request: Request, name: str, given: set[str]) -> dict[str, Any]:
    """A setting on the command line holds for all methods, and so is not tuned."""
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise InputError(f"compare.methods: {name!r} must be the name of a file in a method folder")
    overrides = [line for line in request.overrides if not line.lstrip("+").startswith(_INCIDENTAL)]
    lines = [f"method={name}", *overrides]
    settings, own = compose_with_given(lines, request.name, request.config_dir)
    if _has_default_costs(request) and not settings["cell"].get("link"):
        settings["cost"] |= {k: v for k, v in _CHARGED.items() if f"cost.{k}" not in given}
    try:
        config = checked_config(settings | {"search": settings.get("search") or {}}, own)
    except InputError as error:
        raise InputError(f"method={name}: {error}") from None
    # As the checked settings have them, paths are absolute, so a resume may start elsewhere.
    checked = config.model_dump(mode="json")
    checked["search"] = {
        key: part
        for key, part in checked["search"].items()
        for group, _, own in [key.partition(".")]
        # Another choice in a group, such as compression=top_k, has other settings.
        if key not in given and (group not in given or own in checked[group])
    }
    return checked | {
        "runtime": {"name": "inprocess"},
        "report": False,
        "out": None,
        "resume": None,
    }


def _has_default_costs(request: Request) -> bool:
    """Any other experiment, and a user's own config, says for itself what a round costs."""
    experiments = {line for line in request.overrides if line.startswith("experiment=")}
    return request.name == "mecfl" and experiments <= {"experiment=demo", "experiment=own"}


@contextmanager
def _locked(comparison: Comparison) -> Iterator[Path]:
    """Gives a folder for runs in progress. A new comparison with wrong input leaves nothing."""
    folder, scratch = comparison.folder, comparison.folder / ".running"
    is_new = not (folder / "trials").exists()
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


def _check_inputs(comparison: Comparison, submit: Submit) -> None:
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


def _compete(comparison: Comparison, submit: Submit, scratch: Path | None) -> None:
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
        competing = [threads.submit(one.compete) for one in contenders]
        threads.shutdown(wait=False)
        for one in as_completed(competing):
            one.result()
