"""A model's weights in two parts: a vector of what training can change, and the frozen rest.

Only the vector travels in a round. It is float32, and holds a tied tensor once.
"""

import hashlib
from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from .._array import Array


class Packing:
    """Where each changing tensor lies in the vector."""

    def __init__(self, model: nn.Module, changing: Collection[str]) -> None:
        state = model.state_dict(keep_vars=True)
        distinct = {id(tensor): name for name, tensor in reversed(state.items())}
        names = [name for name, tensor in state.items() if distinct[id(tensor)] == name]
        self.changing = [name for name in names if name in changing]
        self.frozen = [name for name in names if name not in changing]
        self.sizes = [state[name].numel() for name in self.changing]
        # The others are running statistics, such as BatchNorm's.
        self.is_trainable = [state[name].requires_grad for name in self.changing]
        shapes = [(name, tuple(tensor.shape)) for name, tensor in state.items()]
        self.layout = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]

    def frozen_bytes(self, model: nn.Module) -> bytes:
        """The frozen tensors, exactly and in their own dtypes."""
        state = model.state_dict()
        return b"".join(as_bytes(state[name]) for name in self.frozen)

    def load_frozen(self, model: nn.Module, content: bytes) -> None:
        state, start, values = model.state_dict(), 0, {}
        for name in self.frozen:
            end = start + state[name].numel() * state[name].element_size()
            if end > start:
                part = torch.frombuffer(bytearray(content[start:end]), dtype=state[name].dtype)
                values[name], start = part.view(state[name].shape), end
        assign(model, values)


class WorkingCopy:
    """A model, with fast ways to put the vector into it and take it out."""

    def __init__(self, model: nn.Module, packing: Packing, keeps_tensors: bool = True) -> None:
        """`keeps_tensors` is false if training may replace a buffer, and not only write to it."""
        self.model = model
        self.parameters: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
        self._packing = packing
        self._keeps_tensors = keeps_tensors
        self._tensors = self._find_tensors()
        self._spans = [slice(*ends) for ends in pairwise([0, *accumulate(packing.sizes)])]
        # NumPy's views of the tensors are the quickest to copy to and from.
        is_plain = keeps_tensors and all(map(_is_plain, self._tensors))
        self._views = [t.numpy().reshape(-1) for t in self._tensors] if is_plain else None
        self._mode = ""

    def write(self, weights: Array) -> None:
        if self._views:
            for view, span in zip(self._views, self._spans, strict=True):
                view[:] = weights[span]
            return
        for tensor, span in zip(self._tensors, self._spans, strict=True):
            values = torch.tensor(weights[span]).view(tensor.shape)
            tensor.copy_(values if tensor.is_floating_point() else values.round())

    def read(self) -> Array:
        if self._views:
            return np.concatenate(self._views)
        tensors = self._tensors if self._keeps_tensors else self._find_tensors()
        return torch.cat([tensor.flatten().float() for tensor in tensors]).cpu().numpy()

    def set_mode(self, mode: Literal["train", "frozen statistics", "eval"]) -> None:
        if mode != self._mode:
            self.model.train(mode != "eval")
            for layer in batch_norms(self.model) if mode == "frozen statistics" else ():
                layer.eval()
            self._mode = mode

    def _find_tensors(self) -> list[Tensor]:
        state = self.model.state_dict()
        return [state[name] for name in self._packing.changing]


def _is_plain(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32 and tensor.is_cpu and tensor.is_contiguous()


def batch_norms(model: nn.Module) -> list[nn.Module]:
    kind = nn.modules.batchnorm._BatchNorm
    return [layer for layer in model.modules() if isinstance(layer, kind)]


def assign(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    """Like `load_state_dict`, which cannot write to a buffer that `expand` has made."""
    state = model.state_dict(keep_vars=True)
    for name, value in values.items():
        if 0 in state[name].stride():
            state[name].data = state[name].data.clone(memory_format=torch.contiguous_format)
        state[name].detach().copy_(value)


def as_bytes(tensor: Tensor) -> bytes:
    plain = tensor.detach().cpu().to_dense().clone(memory_format=torch.contiguous_format)
    return plain.reshape(-1).view(torch.uint8).numpy().tobytes()
