"""`mecfl run`: train an emulated cell."""

from contextlib import closing
from functools import partial
from pathlib import Path

from ...server._setup import Setup
from .._runtimes.workers import DeviceWorkers
from .arguments import Request
from .launching import checked_setup, reporting, run_one, sweep


def main(request: Request) -> Path:
    return run_one(checked_setup(request, "run"), _train)


def multirun(requests: list[Request]) -> None:
    sweep(requests, "run", partial(_train, has_all_cores=len(requests) == 1))


def _train(setup: Setup, folder: Path, has_all_cores: bool = True) -> None:
    config = setup.config
    with closing(DeviceWorkers()) as workers, reporting("run", folder, config.report):
        # They are started first, so that they import torch while this process does.
        started = workers.for_run(config) if has_all_cores else []
        from .._runtimes.emulation import emulate

        emulate(setup, folder, started)
