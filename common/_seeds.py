"""Random draws that do not depend on the order in which things happen."""

import hashlib

import numpy as np


def generator(seed: int, purpose: str, device: str = "", round_: int = 0) -> np.random.Generator:
    """The stream of one purpose, device and round. The same arguments give the same stream."""
    digest = hashlib.sha256(f"{seed}/{purpose}/{round_}/{device}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))
