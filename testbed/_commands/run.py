"""`mecfl run`: train an emulated cell."""

from contextlib import closing
from pathlib import Path

from ...server._setup import Setup
from .._runtimes.workers import Workers
from .arguments import Request
from .cells import reporting, run_each


def main(requests: list[Request], multirun: bool) -> None:
    with closing(Workers()) as workers:

        def train(setup: Setup, folder: Path) -> None:
            with reporting("run", folder, setup.config.report):
                started = workers.for_run(setup.config)  # they import torch while this process does
                from .._runtimes.emulation import emulate

                emulate(setup.config, folder, started)

        run_each(requests, "run", multirun, train)
