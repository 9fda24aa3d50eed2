"""What goes into a model and what comes out: scaled batches, and one score for each class."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._array import Array
from .._data.dataset import Dataset
from .._data.spec import CLIP, Spec


class Feed:
    """Turns a spec's features into a model's input."""

    def __init__(self, spec: Spec, device: str = "cpu") -> None:
        self._spec = spec
        self._device = device
        self._is_bytes = spec.dtype == "uint8" and spec.mean == (0,) and spec.scale == (255,)
        self._mean, self._scale = (
            torch.tensor(spec.spread(values), dtype=torch.float32, device=device)
            for values in (spec.mean, spec.scale)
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

    def batches(
        self, data: Dataset, size: int, least: int, order: Array | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Inputs and labels. A last batch of fewer than `least` joins the one before it."""
        block = size * max(1, data.block_rows // 16 // size)  # small enough for the CPU's cache
        start, count = 0, len(data if order is None else order)
        while start < count:
            end = count if count - start < block + least else start + block
            features, labels = data.take(slice(start, end) if order is None else order[start:end])
            x, y = self(features), torch.from_numpy(labels.astype(np.int64)).to(self._device)
            cuts = list(range(size, len(labels) - least + 1, size))
            yield from zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True)
            start = end


def shaped(x: Tensor, spec: Spec) -> Tensor:
    if spec.input_axes is not None:
        x = x.permute(0, *(axis + 1 for axis in spec.input_axes)).contiguous()
    return x if spec.input_shape is None else x.reshape(len(x), *spec.input_shape)


def class_scores(output: Any, classes: int) -> Tensor:
    """Scores may also come first in a tuple, or under `logits`. Two classes may share one score."""
    if not isinstance(output, Tensor):
        if isinstance(output, Mapping) and "logits" in output:
            output = output["logits"]
        else:
            output = (
                output[0] if isinstance(output, tuple | list) else getattr(output, "logits", None)
            )
        if not isinstance(output, Tensor):
            raise TypeError("it gives no tensor of scores, alone, first in a tuple or as `logits`")
    if classes == 2 and output.shape[1:] in ((), (1,)):
        score = output.reshape(-1, 1)
        return torch.cat([torch.zeros_like(score), score], 1)  # its softmax is the sigmoid
    return output
