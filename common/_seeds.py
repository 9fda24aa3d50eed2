"""Random draws that do not depend on the order in which things happen."""

import hashlib
from typing import Any

import numpy as np


def generator(seed: int, purpose: str, device: str = "", round_: int = 0) -> np.random.Generator:
    """The stream of one purpose, device and round. The same arguments give the same stream."""
    digest = hashlib.sha256(f"{seed}/{purpose}/{round_}/{device}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))


class LazyGenerator:
    """A `generator` that is made when it is first drawn from. A short round often needs none."""

    def __init__(self, seed: int, purpose: str, device: str = "", round_: int = 0) -> None:
        self._stream = seed, purpose, device, round_
        self._made: np.random.Generator | None = None

    def __getattr__(self, name: str) -> Any:
        self._made = self._made or generator(*self._stream)
        return getattr(self._made, name)


Draw = np.random.Generator | LazyGenerator
