"""`mecfl run`: an emulated cell, in one of two runtimes."""

import importlib.util
from pathlib import Path

from ..common._data.load import training_set
from ..common._errors import InputError
from ..common._training import torch_device
from ..server._rounds import load
from ..server._run_folder import LOG
from ..server._setup import Setup
from ._logs import logging_to
from ._workers import Worker


def run(setup: Setup, folder: Path, workers: list[Worker]) -> None:
    with logging_to(folder / LOG):
        check(setup)
        if setup.config.runtime.name == "simulation":
            from ._simulation import run_simulation

            run_simulation(setup, folder)
        else:
            from ._inprocess import run_in_process

            run_in_process(setup, folder, workers)


def check(setup: Setup) -> None:
    """Refuse now what would fail once a runtime has started. This also fills the data cache."""
    config = setup.config
    if config.runtime.name == "simulation":
        if not all(map(importlib.util.find_spec, ("ray", "psutil"))):
            raise InputError(
                "runtime=simulation needs Ray: in mecfl's folder, run pip install '.[simulation]'"
            )
        if config.pace:
            raise InputError("pace=true needs every device at once; use it with runtime=inprocess")
    torch_device(config.cell.torch_device, "cell.torch_device")
    _, spec, _ = load(config, emulated=True)
    training_set(config.data, hold_out=True).aligned(spec, "the training set", "the test set")
