"""`mecfl run`: an emulated cell, in one of two runtimes."""

import importlib.util
from pathlib import Path

from ..common._errors import InputError
from ..common._training import torch_device
from ..server._inputs import Inputs
from ..server._run_folder import LOG
from ..server._setup import Setup
from ._logs import logging_to
from ._workers import Worker


def run(setup: Setup, folder: Path, workers: list[Worker]) -> None:
    with logging_to(folder / LOG):
        check_runtime(setup)
        if setup.config.runtime.name == "inprocess":
            from ._inprocess import run_in_process

            run_in_process(setup, folder, workers)
        else:
            from ._simulation import run_simulation

            # The ServerApp does the same, but only once Ray is up, and into the log.
            Inputs.for_run(setup, folder, emulated=True)
            run_simulation(setup, folder)


def check_runtime(setup: Setup) -> None:
    config = setup.config
    if config.runtime.name == "simulation":
        if not all(map(importlib.util.find_spec, ("ray", "psutil"))):
            raise InputError(
                "runtime=simulation needs Ray: in mecfl's clone, pip install -e '.[simulation]'"
            )
        if config.pace:
            raise InputError("pace=true needs every device at once; use it with runtime=inprocess")
    torch_device(config.cell.torch_device, "cell.torch_device")
