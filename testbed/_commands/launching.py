"""What the commands that take a cell share: checking settings, the run folder, and sweeps."""

import logging
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ...common._cores import cores
from ...common._errors import InputError, RunError
from ...common._lines import say
from ...common._settings.given import GivenSettings
from ...common._settings.replaced import is_default
from ...common._settings.schema import Config
from ...common._text.names import some
from ...server._records import cell_file, console
from ...server._records.locking import locked_folder, new_folder
from ...server._setup import Setup, checked_config
from .._report import report_if_wanted
from .._resuming import resumed
from .._runtimes.pool import local_pool
from .arguments import Request

_DRAWN = [
    f"cell.{key}"
    for key in ("devices", "cpu_ghz", "budget_j", "distance_m", "shadowing_db", "gain_db")
]

_log = logging.getLogger(__name__)


def checked_setup(request: Request, command: str) -> Setup:
    config = checked_config(request.settings, request.given, command)
    if config.resume:
        config = resumed(config, request.overrides, command)
    setup = Setup.of(config, command if command in ("plan", "server") else "run")
    _note_unused(command, setup.config, request.given)
    _check_script(command, setup)
    if request.given.bench and command != "server":
        _note_bench(command, setup.config, request.given)
    return replace(setup, given=request.given)


Work = Callable[[Setup, Path], None]  # it is given the run's locked folder


def run_one(setup: Setup, work: Work) -> Path:
    with locked_folder(setup.config) as folder:
        work(setup, folder)
    console.conclude(folder)
    return folder


def sweep(requests: list[Request], command: str, work: Work) -> None:
    """All settings are checked first. Then the runs share the cores, and are shown in order."""
    configs = [checked_setup(request, command).config for request in requests]
    outs = _sweep_folders(configs)
    configs = [c.model_copy(update={"out": out}) for c, out in zip(configs, outs, strict=True)]
    # A simulation uses every core by itself, and a paced run must keep to the clock.
    is_alone = any(config.runtime.name != "inprocess" or config.pace for config in configs)
    failed = 0
    with local_pool(1 if is_alone else min(cores(), len(configs))) as submit:
        runs = [submit(_run_config, config, command, work) for config in configs]
        for number, (request, run) in enumerate(zip(requests, runs, strict=True)):
            say(f"#{number}: {' '.join(request.overrides)}")
            (ended := run.result()).show_notes()
            say(ended.output.rstrip())
            if isinstance(ended.error, InputError):
                raise ended.error
            if ended.error:
                print(f"mecfl: {ended.error}", file=sys.stderr)
                failed += 1
    if failed:
        raise RunError(f"{failed} of {len(requests)} runs failed")


def sweep_in_turn(requests: list[Request], command: str, work: Work) -> None:
    """For real devices, which can take part in one run at a time."""
    setups = [checked_setup(request, command) for request in requests]
    outs, failed = _sweep_folders([setup.config for setup in setups]), 0
    for number, (request, setup, out) in enumerate(zip(requests, setups, outs, strict=True)):
        say(f"#{number}: {' '.join(request.overrides)}")
        try:
            run_one(replace(setup, config=setup.config.model_copy(update={"out": out})), work)
        except (RunError, InputError) as error:  # the devices may only now have shown a mistake
            print(f"mecfl: {error}", file=sys.stderr)
            failed += 1
    if failed:
        raise RunError(f"{failed} of {len(requests)} runs failed")


def _run_config(config: Config, command: str, work: Work) -> None:
    run_one(Setup.of(config, command), work)


@contextmanager
def reporting(command: str, folder: Path, wants_report: bool) -> Iterator[None]:
    """Write the report however the training ends, and after Ctrl-C say how to resume."""
    try:
        yield
    except KeyboardInterrupt:
        say(f"To go on: mecfl {command} resume={shlex.quote(str(folder))}")
        raise
    finally:
        report_if_wanted(folder, wants_report)


def _note_unused(command: str, config: Config, given: GivenSettings) -> None:
    keys = given.typed
    idle = [key for key in _DRAWN if key in keys or _is_changed_in_a_file(key, config, given)]
    if config.cell.is_listed and idle:
        _log.warning(
            "the cell's devices are given one by one, so %s is not used", " or ".join(idle)
        )
    is_of_link = config.cell.gains != "as_given" and config.channel.name != "trace"
    if is_of_link and not (config.cell.script or is_default(config, "channel.noise_dbm_per_hz")):
        _log.warning("channel.noise_dbm_per_hz changes no rate, as cell.link sets the signal")
    if config.cell.broadcast is not None and not config.cost.downlink:
        _log.warning("cell.broadcast is not used, as downloads are free; see cost.downlink")
    if config.cell.is_listed and config.channel.name == "trace":
        _log.warning("the rows' gain_db is not used, as channel=trace replaces it")
    if config.partition.is_given and command == "plan":
        _log.warning("a plan reads no data, so its devices are the cell's and not the data's")
    elif config.partition.is_given and command != "server" and "cell.devices" in keys:
        _log.warning("the data sets the number of devices, so cell.devices is not used")
    if command == "plan" and any(key.partition(".")[0] in ("data", "model") for key in keys):
        _log.warning("a plan reads no data or model; set cost.sample_bytes and cost.model_bytes")


def _check_script(command: str, setup: Setup) -> None:
    """Real devices have their own names, and so have those that a plan's data would give."""
    config, names = setup.config, {row.name for row in setup.rows}
    knows_names = command != "server" and not (command == "plan" and config.partition.is_given)
    strangers = [row.name for row in setup.script.rows if row.name and row.name not in names]
    if knows_names and strangers:
        raise InputError(
            f"cell.script names {strangers[0]}, but the cell's devices are {some(sorted(names))}"
        )
    if setup.script.last_round > config.rounds and command != "compare":
        _log.warning("the script has rows for after round %d, which is the last", config.rounds)


def _note_bench(command: str, config: Config, given: GivenSettings) -> None:
    assert given.bench
    if "cell.file" not in given.typed:
        own = given.bench / cell_file.NAME
        way = f". For those that it had, add cell.file={own}" if own.exists() else ""
        _log.warning(
            "these are the settings of a run on real devices, but emulated ones have the cell's "
            "clocks, budgets and samples, and not their owners'%s", way,
        )  # fmt: skip
    if command != "plan" and config.data.path and "data.path" not in given.typed:
        _log.warning(
            "the real run only tested on %s, but this one divides it up for training. Give the "
            "devices' samples as data.path, and that file as data.test_path", config.data.path,
        )  # fmt: skip


def _is_changed_in_a_file(key: str, config: Config, given: GivenSettings) -> bool:
    return key != "cell.devices" and key in given.written and not is_default(config, key)


def _sweep_folders(configs: list[Config]) -> list[Path | None]:
    """Run n goes to the subfolder n, unless the sweep gives each run its own folder."""
    outs = [config.resume or config.out for config in configs]
    if len(set(outs)) < len(outs) and any(config.resume for config in configs):
        raise InputError("a sweep can resume each folder only once: -m resume=A,B rounds=N")
    if None in outs or len(set(outs)) < len(outs):
        parents = {out: new_folder(out) for out in set(outs)}
        return [parents[out] / str(number) for number, out in enumerate(outs)]
    return outs
