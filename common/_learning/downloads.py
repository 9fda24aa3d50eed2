"""The model as devices know it, under `compression.download_bits`.

The server sends the difference between its own model and that one, and both sides add it as it is
decoded. So what one change rounds away is part of the next (Philippenko and Dieuleveut 2021).
"""

from collections.abc import Sequence

import numpy as np

from .._array import Array
from .._settings.learning import CompressionConfig
from .compression import Codec

_FIRST_BITS = 8  # the first change is from zeros, and so is the whole model


def quantizing(bits: int, *, is_first: bool = False) -> CompressionConfig:
    return CompressionConfig(name="quantize", bits=max(bits, _FIRST_BITS) if is_first else bits)


class ChangeCodec:
    """Changes are numbered from 1. A device that has had none has a model of zeros."""

    def __init__(self, bits: int, sizes: Sequence[int], is_trainable: Sequence[bool]) -> None:
        self._first = Codec(quantizing(bits, is_first=True), sizes, is_trainable)
        self._later = Codec(quantizing(bits), sizes, is_trainable)
        self.zeros = np.zeros(sum(sizes), np.float32)

    def encode(self, weights: Array, known: Array, number: int) -> bytes:
        return self._codec(number).encode(weights, known, None, None)[0]

    def decode(self, content: bytes, known: Array, numbers: range) -> Array:
        """Add these changes, which follow one another in `content`. May raise ValueError."""
        start = 0
        for number in numbers:
            codec = self._codec(number)
            known = codec.decode(content[start : start + codec.size], known)
            start += codec.size
        if start != len(content):
            raise ValueError(f"it has {len(content):,} bytes, and not {start:,}")
        return known

    def _codec(self, number: int) -> Codec:
        return self._first if number == 1 else self._later
