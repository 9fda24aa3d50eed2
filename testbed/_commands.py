"""From parsed arguments to the work of each command."""

import argparse
import logging
import shlex
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from ..common._compose import compose, sweep, validate
from ..common._config import Config
from ..common._errors import InputError, RunError
from ..server import _console as console
from ..server._claim import claim, new_folder
from ..server._setup import Setup
from ..server._summary import read_summary
from ._resume import resumed
from ._workers import Workers

_DRAWN = [
    f"cell.{key}"
    for key in ("devices", "cpu_ghz", "budget_j", "distance_m", "shadowing_db", "gain_db")
]

_log = logging.getLogger(__name__)


def execute(args: argparse.Namespace) -> None:
    overrides = list(args.overrides)
    if args.command == "invite" and overrides and "=" not in overrides[0]:
        overrides[0] = f"name='{overrides[0]}'"
    own_file = args.command in ("invite", "device", "calibrate")
    name = args.config_name or (args.command if own_file else "mecfl")
    jobs = sweep(overrides) if args.multirun else [overrides]
    settings = [compose(job, name, args.config_dir) for job in jobs]
    # Last on the path, so that a user's client.py or server.py can shadow nothing.
    sys.path += [str(path.absolute()) for path in (args.config_dir, Path()) if path]

    if args.cfg:
        console.say(yaml.safe_dump_all(settings, sort_keys=False, allow_unicode=True).rstrip())
    elif args.command == "invite":
        from ._invite import invite

        invite(settings[0])
    elif args.command == "device":
        from ._device import run_device

        run_device(settings[0])
    elif args.command == "calibrate":
        from ._calibrate import calibrate

        calibrate(settings[0])
    else:
        _run_cells(args.command, settings, jobs, args.multirun)


def _run_cells(
    command: str, settings: list[dict[str, Any]], jobs: list[list[str]], multirun: bool
) -> None:
    """The commands that take a cell. All of a sweep's settings are checked before its first run."""
    configs = [validate(Config, values) for values in settings]
    setups = [
        Setup.of(resumed(config, job, command) if config.resume else config)
        for config, job in zip(configs, jobs, strict=True)
    ]
    _note_unused(command, setups[0].config, jobs[0])
    with closing(Workers()) as workers:
        if multirun:
            _sweep(command, setups, jobs, workers)
        elif command == "reproduce":
            from ._reproduce.command import reproduce

            reproduce(setups[0], workers)
        else:
            _start(command, setups[0], workers)


def _note_unused(command: str, config: Config, overrides: list[str]) -> None:
    keys = [line.partition("=")[0].lstrip("+") for line in overrides]
    if (config.cell.rows or config.cell.file) and (idle := [k for k in keys if k in _DRAWN]):
        _log.warning("the cell's devices are given one by one, so %s is not used", idle[0])
    if command == "plan" and any(key.partition(".")[0] in ("data", "model") for key in keys):
        _log.warning("a plan reads no data or model; set cost.sample_bytes and cost.model_bytes")


def _start(command: str, setup: Setup, workers: Workers) -> None:
    with claim(setup.config) as folder:
        if command == "plan":
            from ._plan import plan

            plan(setup, folder)
        else:
            _train(command, setup, folder, workers)
    console.conclude(folder)


def _train(command: str, setup: Setup, folder: Path, workers: Workers) -> None:
    try:
        if command == "run":
            started = workers.for_run(setup)  # they import torch while this process does
            from ._run import run

            run(setup, folder, started)
        else:
            from ._serve import serve

            serve(setup, folder)
    except KeyboardInterrupt:
        console.say(f"To go on: mecfl {command} resume={shlex.quote(str(folder))}")
        raise
    finally:  # a run that ends early has a story too
        if setup.config.report and read_summary(folder).get("rounds"):
            from ._report.page import report

            try:
                report([str(folder)])
            except OSError as error:
                _log.warning("no report was written: %s", error)


def _sweep(command: str, setups: list[Setup], jobs: list[list[str]], workers: Workers) -> None:
    """Run n goes to the subfolder n, unless the sweep gives each run its own folder."""
    outs = [setup.config.resume or setup.config.out for setup in setups]
    if len(set(outs)) < len(outs) and any(setup.config.resume for setup in setups):
        raise InputError("a sweep can resume each folder only once: -m resume=A,B rounds=N")
    if None in outs or len(set(outs)) < len(outs):
        parents = {out: new_folder(out) for out in set(outs)}
        outs = [parents[out] / str(number) for number, out in enumerate(outs)]
    failed = 0
    for number, (setup, job, out) in enumerate(zip(setups, jobs, outs, strict=True)):
        console.say(f"#{number}: {' '.join(job)}")
        config = setup.config.model_copy(update={"out": out})
        try:
            _start(command, replace(setup, config=config), workers)
        except RunError as error:
            print(f"mecfl: {error}", file=sys.stderr)
            failed += 1
    if failed:
        raise RunError(f"{failed} of {len(jobs)} runs failed")
