"""How a device's update is encoded for its upload, and how the server decodes it.

Only trainable weights are compressed. Running statistics follow them, as float32.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from .._array import Array
from .._seeds import Draw
from .._settings.learning import CompressionConfig

_WIDTHS = (16, 8, 4, 2, 1)  # any number of bits is a sum of these, which pack into whole bytes
# For rounding to the nearest unit, the parts of the largest value that the top level is tried at.
_REACHES = (1, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12)


def encoded_bytes(
    config: CompressionConfig, model_bytes: int, statistics: int, tensors: int
) -> int:
    """The size of an upload, from sizes alone. `statistics` is in bytes too."""
    if config.name == "none":
        return model_bytes
    weights = max(math.ceil((model_bytes - statistics) / 4), 1)
    if config.name == "quantize":
        levels = sum(math.ceil(weights * width / 8) for width in _WIDTHS if config.bits & width)
        return 4 * tensors + levels + statistics
    return _kept(config.share, weights) * (4 + _index_type(weights).itemsize) + statistics


def with_bits(config: CompressionConfig, bits: int) -> CompressionConfig:
    return config.model_copy(update={"bits": bits})


class Codec:
    """`sizes` and `is_trainable` describe the tensors in the vector of weights."""

    def __init__(
        self, config: CompressionConfig, sizes: Sequence[int], is_trainable: Sequence[bool]
    ) -> None:
        self._config = config
        self._sizes = np.array(
            [n for n, trains in zip(sizes, is_trainable, strict=True) if trains and n]
        )
        mask = np.repeat(np.array(is_trainable, dtype=bool), np.array(sizes, dtype=int))
        self.trainable = slice(None) if mask.all() else np.flatnonzero(mask)
        self._statistics = np.flatnonzero(~mask)
        self._count = int(mask.sum())

    @property
    def size(self) -> int:
        statistics = 4 * len(self._statistics)
        model_bytes = 4 * self._count + statistics
        return encoded_bytes(self._config, model_bytes, statistics, len(self._sizes))

    def with_bits(self, bits: float) -> Self:
        """The codec of a device's `Terms.bits`, which is this one if they are NaN."""
        if math.isnan(bits):
            return self
        other = copy.copy(self)
        other._config = with_bits(self._config, int(bits))
        return other

    def encode(
        self, weights: Array, start: Array, residual: Array | None, draw: Draw | None
    ) -> tuple[bytes, Array | None]:
        """The upload for weights that were trained from `start`, and what top-k has left out.

        With no `draw`, quantising rounds to the nearest unit.
        """
        if self._config.name == "none":
            return _as_float32(weights), None
        update = weights[self.trainable] - start[self.trainable]
        statistics = _as_float32(weights[self._statistics])
        if self._config.name == "quantize":
            return self._quantized(update, draw) + statistics, None
        if residual is not None:
            update += residual
        rest = self._count - _kept(self._config.share, self._count)
        largest = np.sort(np.argpartition(np.abs(update), rest)[rest:])  # NaN counts as largest
        content = _as_float32(update[largest]) + largest.astype(_index_type(self._count)).tobytes()
        update[largest] = 0
        return content + statistics, update

    def decode(self, content: bytes, start: Array) -> Array:
        """The device's weights. Raises ValueError for content that `encode` cannot have made."""
        if len(content) != self.size:
            raise ValueError(f"its update has {len(content)} bytes, and not {self.size}")
        if self._config.name == "none":
            return np.frombuffer(content, "<f4")
        weights, end = start.copy(), self.size - 4 * len(self._statistics)
        weights[self._statistics] = np.frombuffer(content, "<f4", offset=end)
        decoder = self._dequantized if self._config.name == "quantize" else self._scattered
        with np.errstate(all="ignore"):  # the caller checks that the result is finite
            weights[self.trainable] += decoder(content)
        return weights

    def _quantized(self, update: Array, draw: Draw | None) -> bytes:
        """Rounding up with the chance of the fraction makes the result right on average."""
        top, starts = 2 ** (self._config.bits - 1) - 1, np.cumsum(self._sizes) - self._sizes
        units = np.maximum.reduceat(np.abs(update), starts) / top
        if draw is None:
            tensors = zip(np.split(update, starts[1:]), units, strict=True)
            units = np.array([_best_unit(values, unit, top) for values, unit in tensors])
        with np.errstate(all="ignore"):  # a diverged update shows in its units
            scaled = update / np.repeat(np.where(units > 0, units, 1), self._sizes)
            if draw is None:
                levels = np.rint(scaled)
            else:
                below = np.floor(scaled)
                levels = below + (draw.random(len(update), np.float32) < scaled - below)
            levels = (levels.clip(-top, top) + top).astype(np.uint16)
        planes = (_packed(levels >> shift, width) for shift, width in self._planes())
        return _as_float32(units) + b"".join(planes)

    def _dequantized(self, content: bytes) -> Array:
        top = 2 ** (self._config.bits - 1) - 1
        units = np.frombuffer(content, "<f4", len(self._sizes))
        levels, offset = np.zeros(self._count, np.uint16), units.nbytes
        for shift, width in self._planes():
            end = offset + math.ceil(self._count * width / 8)
            levels |= (
                _unpacked(content[offset:end], width)[: self._count].astype(np.uint16) << shift
            )
            offset = end
        if levels.max() > 2 * top:
            raise ValueError(f"its update has a level that {self._config.bits} bits do not allow")
        return (levels.astype(np.float32) - top) * np.repeat(units, self._sizes)

    def _planes(self) -> Iterator[tuple[int, int]]:
        """The lowest bit and the width of each part that a level is cut into."""
        bits = self._config.bits
        return ((bits % width, width) for width in _WIDTHS if bits & width)

    def _scattered(self, content: bytes) -> Array:
        kept = _kept(self._config.share, self._count)
        indices = np.frombuffer(content, _index_type(self._count), kept, 4 * kept)
        if indices[-1] >= self._count or (indices[1:] <= indices[:-1]).any():
            raise ValueError("its update's indices are out of range, or do not rise")
        update = np.zeros(self._count, np.float32)
        update[indices] = np.frombuffer(content, "<f4", kept)
        return update


def is_sound(values: Array) -> bool:
    return bool(values.min() >= -1e8 and values.max() <= 1e8)


def _best_unit(values: Array, largest: np.float32, top: int) -> np.float32:
    """With few levels, cutting off the largest values makes the whole error smaller."""

    def error(unit: np.float32) -> float:
        rounded = np.rint(values / unit).clip(-top, top) * unit
        return float(np.square(values - rounded).sum())

    is_usable = largest > np.finfo(np.float32).tiny
    return min((largest * np.float32(r) for r in _REACHES), key=error) if is_usable else largest


def _kept(share: float, weights: int) -> int:
    return max(round(share * weights), 1)


def _index_type(weights: int) -> np.dtype[np.unsignedinteger]:
    return np.dtype("<u2" if weights <= 2**16 else "<u4")


def _as_float32(values: Array) -> bytes:
    return values.astype("<f4", copy=False).tobytes()


def _packed(values: Array, width: int) -> bytes:
    """The lowest `width` bits of each value."""
    if width == 16:
        return values.astype("<u2").tobytes()
    in_byte = 8 // width
    parts = np.zeros(math.ceil(len(values) / in_byte) * in_byte, np.uint8)
    parts[: len(values)] = values & (2**width - 1)
    rows = parts.reshape(in_byte, -1)
    return np.bitwise_or.reduce(rows << np.arange(0, 8, width, dtype=np.uint8)[:, None]).tobytes()


def _unpacked(content: bytes, width: int) -> Array:
    if width == 16:
        return np.frombuffer(content, "<u2")
    shifts = np.arange(0, 8, width, dtype=np.uint8)[:, None]
    return ((np.frombuffer(content, np.uint8) >> shifts) & (2**width - 1)).ravel()
