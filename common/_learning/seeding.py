"""Makes a model's random draws, and its sums, depend on a seed alone."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

_GENERATORS = threading.Lock()


def use_one_thread() -> None:
    """The last bit of a sum depends on how many threads share it."""
    torch.set_num_threads(1)


def use_threads(count: int) -> None:
    """For a real device, whose speed matters more than that last bit."""
    torch.set_num_threads(count)


class TorchStream:
    """While its block lasts, torch draws from this seed, on the CPU and on the given device.

    Torch has one generator for all threads, so they take turns with it.
    """

    def __init__(self, seed: int, device: str = "cpu") -> None:
        self._states = {
            one: torch.Generator(one).manual_seed(seed).get_state()
            for one in {torch.device("cpu"), torch.device(device)}
        }

    def __enter__(self) -> None:
        _GENERATORS.acquire()
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()
        _GENERATORS.release()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Inside its block, let other threads have the generator."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _swap(self) -> None:
        self._states = {device: _swapped(device, state) for device, state in self._states.items()}


def _swapped(device: torch.device, state: Tensor) -> Tensor:
    """Give the device's generator this state, and return the one that it had."""
    if device.type == "cpu":
        before = torch.get_rng_state()
        torch.set_rng_state(state)
    else:
        before = torch.get_device_module(device).get_rng_state(device)
        torch.get_device_module(device).set_rng_state(state, device)
    return before


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For building a model, which may also draw from Python's or NumPy's global generator."""
    with TorchStream(seed):
        pythons, numpys = random.getstate(), np.random.get_state()
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(pythons)
            np.random.set_state(numpys)
