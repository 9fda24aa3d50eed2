"""What goes into a model: scaled batches."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._array import Array
from .._data.dataset import Samples
from .._data.spec import CLIP, Spec


class Feed:
    """Turns a spec's features into a model's input."""

    def __init__(self, spec: Spec, device: str = "cpu") -> None:
        self._spec = spec
        self._device = device
        self.label_type = np.float32 if spec.target else np.int64
        self._is_bytes = spec.dtype == "uint8" and spec.mean == (0,) and spec.scale == (255,)
        self._mean, self._scale = (
            torch.tensor(values, dtype=torch.float32, device=device) for values in spec.scaling()
        )

    def __call__(self, features: Array) -> Tensor:
        """`features` must be a copy, since floats are scaled in place."""
        x = torch.from_numpy(features).to(self._device)
        if self._spec.takes_integers:
            x = x.long()
        elif self._is_bytes:  # the same as below, in one pass and not three
            x = x / self._scale
        else:
            x = x.float().sub_(self._mean).div_(self._scale).clamp_(-CLIP, CLIP)
        return shaped(x, self._spec)

    def batch(self, data: Samples, positions: Array | slice) -> tuple[Tensor, Tensor]:
        features, labels = data.take(positions)
        return self(features), torch.from_numpy(labels.astype(self.label_type)).to(self._device)

    def batches(
        self, data: Samples, size: int, least: int, order: Array | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Inputs and labels. A last batch of fewer than `least` joins the one before it."""
        block = size * max(1, data.block_rows // 16 // size)  # small enough for the CPU's cache
        count = len(data if order is None else order)
        start = 0
        while start < count:
            end = count if count - start < block + least else start + block
            x, y = self.batch(data, slice(start, end) if order is None else order[start:end])
            cuts = list(range(size, len(y) - least + 1, size))
            yield from zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True)
            start = end


def shaped(x: Tensor, spec: Spec) -> Tensor:
    if spec.input_axes is not None:
        x = x.permute(0, *(axis + 1 for axis in spec.input_axes)).contiguous()
    return x if spec.input_shape is None else x.reshape(x.shape[0], *spec.input_shape)
