"""Makes torch's results depend on a seed alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# The last bit of a sum depends on how many threads share it.
torch.set_num_threads(1)

_TORCH_GENERATOR = threading.Lock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Torch has one generator for all threads, so they take turns with it."""
    with _TORCH_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
