"""Runs an emulated cell in the runtime that its settings name."""

import importlib.util
import sys
from pathlib import Path

from ...common._errors import InputError
from ...common._learning.packed_model import torch_device
from ...common._settings.schema import Config
from ...server._inputs import Inputs
from ...server._records.run_folder import LOG
from ...server._setup import Setup
from .logs import logging_to
from .workers import Worker


def emulate(setup: Setup, folder: Path, workers: list[Worker]) -> None:
    config = setup.config  # only here is the number of devices settled, which the data may set
    with logging_to(folder / LOG):
        check_runtime(config)
        if config.runtime.name == "inprocess":
            from .inprocess import run_in_process

            run_in_process(setup, folder, workers)
        else:
            from .simulation import run_simulation

            # The ServerApp loads them too, but only once Ray is up, and its messages go to the log.
            inputs = Inputs.for_run(setup, folder)
            inputs.announce()
            run_simulation(config, folder, inputs.learner.model.save)


def check_runtime(config: Config) -> None:
    if config.runtime.name == "simulation":
        if not all(map(importlib.util.find_spec, ("ray", "psutil"))):
            if sys.platform == "win32" and sys.version_info >= (3, 13):
                raise InputError(
                    "runtime=simulation needs Ray, which on Windows needs Python 3.11 or 3.12. "
                    "Use one of those, or WSL, or leave runtime= out for the same results"
                )
            raise InputError(
                "runtime=simulation needs Ray: in mecfl's clone, pip install -e '.[simulation]'"
            )
        if config.pace:
            raise InputError("pace=true needs every device at once; use it with runtime=inprocess")
    torch_device(config.cell.torch_device, "cell.torch_device")
