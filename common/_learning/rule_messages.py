"""What a local rule sends beside the model, in either direction, as bytes of a known size."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._array import Array
from .._parts import call, wrong
from .._seeds import Draw
from .._settings.fields import MAX_MODEL_BYTES
from .._settings.learning import CompressionConfig
from .compression import Codec, is_sound
from .downloads import quantizing
from .rule import LocalRule, Shapes


class Message:
    """Named arrays of the shapes that one of a rule's methods declares."""

    def __init__(
        self, declare: Callable[[Shapes], Shapes], weights: Shapes, compression: CompressionConfig
    ) -> None:
        self._declare = declare
        declared = call(declare, dict(weights))
        try:
            self.shapes = {n: np.broadcast_to(0, shape).shape for n, shape in declared.items()}
        except (AttributeError, TypeError, ValueError):
            raise wrong(declare, "it must return a dict of names and shapes") from None
        self._sizes = list(map(math.prod, self.shapes.values()))
        if 4 * sum(self._sizes) > MAX_MODEL_BYTES:
            raise wrong(declare, f"it may declare at most {MAX_MODEL_BYTES:,} bytes")
        self._zeros = np.zeros(sum(self._sizes), np.float32)
        compression = compression if self._zeros.size else CompressionConfig()
        self._codec = Codec(compression, self._sizes, [True] * len(self._sizes))
        self.bytes = self._codec.size

    def encode(self, values: Any, maker: Callable[..., Any], draw: Draw | None = None) -> bytes:
        """`maker` is the method that made the values. It is named if they do not fit."""
        declared = self._declare.__name__
        if not isinstance(values, Mapping) or values.keys() != self.shapes.keys():
            names = list(values) if isinstance(values, Mapping) else type(values).__name__
            raise wrong(
                maker, f"its entries are {names}, but {declared} declares {list(self.shapes)}"
            )
        parts = [self._zeros[:0]]
        for name, shape in self.shapes.items():
            part = as_array(values[name])
            if part.dtype.kind not in "biuf" or part.shape != shape:
                raise wrong(
                    maker, f"{name!r} must be numbers of the shape {shape}, as in {declared}"
                )
            parts.append(part.ravel())
        return self._codec.encode(np.concatenate(parts, dtype=np.float32), self._zeros, None, draw)[
            0
        ]

    def blank(self) -> bytes:
        return self._codec.encode(self._zeros, self._zeros, None, None)[0]

    def is_sound(self, content: bytes) -> bool:
        return not self.shapes or is_sound(self._codec.decode(content, self._zeros))

    def decode(self, content: bytes) -> dict[str, Any]:
        """Raises ValueError for content that `encode` cannot have made."""
        if len(content) != self.bytes:
            raise ValueError(f"its rule's part has {len(content)} bytes, and not {self.bytes}")
        if not self.shapes:
            return {}
        vector = self._codec.decode(content, self._zeros).copy()
        parts = np.split(vector, np.cumsum(self._sizes)[:-1])
        return {
            name: part.reshape(shape) if shape else part.item()
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }


class RuleMessages:
    def __init__(self, rule: LocalRule, weights: Shapes, compression: CompressionConfig) -> None:
        up = down = CompressionConfig()
        if rule.compresses_reply:
            up = compression
            down = quantizing(compression.download_bits) if compression.download_bits else down
        self.reply = Message(rule.reply_shapes, weights, up)
        self.received = Message(rule.received_shapes, weights, down)


def as_array(value: Any) -> Array:
    """A tensor, an array or a number, as an array."""
    if hasattr(value, "detach"):
        return value.detach().cpu().numpy()
    try:
        return np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        return np.asarray(None)
