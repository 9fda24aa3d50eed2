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

Mode = Literal["train", "frozen statistics", "eval"]


class Packing:
    """Where each changing tensor lies in the vector."""

    def __init__(self, model: nn.Module, changing: Collection[str]) -> None:
        state = tensors_of(model)
        distinct = {id(tensor): name for name, tensor in reversed(state.items())}
        names = [name for name, tensor in state.items() if distinct[id(tensor)] == name]
        self.shapes = {name: tuple(state[name].shape) for name in names if name in changing}
        self.frozen = [name for name in names if name not in changing]
        self.sizes = [state[name].numel() for name in self.shapes]
        self.size = sum(self.sizes)
        # The others are running statistics, such as BatchNorm's.
        self.is_trainable = [state[name].requires_grad for name in self.shapes]
        self.trainable = {n: shape for n, shape in self.shapes.items() if state[n].requires_grad}
        shapes = [(name, tuple(tensor.shape)) for name, tensor in state.items()]
        self.layout = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]

    def frozen_bytes(self, model: nn.Module) -> bytes:
        """The frozen tensors, exactly and in their own dtypes."""
        state = tensors_of(model)
        return b"".join(as_bytes(state[name]) for name in self.frozen)

    def load_frozen(self, model: nn.Module, content: bytes) -> None:
        state, values = tensors_of(model), {}
        start = 0
        for name in self.frozen:
            end = start + state[name].numel() * state[name].element_size()
            if end > start:
                part = torch.frombuffer(bytearray(content[start:end]), dtype=state[name].dtype)
                values[name] = part.view(state[name].shape)
            start = end
        assign(model, values)


class WorkingCopy:
    """A model, with ways to put the vector into it and take it out."""

    def __init__(self, model: nn.Module, packing: Packing, keeps_tensors: bool = False) -> None:
        """`keeps_tensors` is true if training only writes to its tensors, and replaces none."""
        self.model = model
        self._packing = packing
        self._kept = self._find_tensors() if keeps_tensors else None
        self._spans = [slice(*ends) for ends in pairwise([0, *accumulate(packing.sizes)])]
        self._mode = ""

    def write(self, weights: Array) -> None:
        for tensor, span in zip(self._kept or self._find_tensors(), self._spans, strict=True):
            values = weights[span].reshape(tensor.shape)
            if tensor.dtype == torch.float32 and tensor.is_cpu:  # NumPy is the quickest to copy
                tensor.numpy()[...] = values
            else:
                tensor.copy_(torch.tensor(values if tensor.is_floating_point() else values.round()))

    def read(self) -> Array:
        """Raises ValueError if training has changed the model's layers."""
        tensors = self._kept or self._find_tensors()
        return np.concatenate([tensor.float().cpu().numpy().ravel() for tensor in tensors])

    def set_mode(self, mode: Mode) -> None:
        if mode != self._mode:
            self.model.train(mode != "eval")
            for layer in batch_norms(self.model) if mode == "frozen statistics" else ():
                layer.eval()
            self._mode = mode

    def _find_tensors(self) -> list[Tensor]:
        state = tensors_of(self.model)
        for name, shape in self._packing.shapes.items():
            if name not in state or state[name].shape != shape:
                raise ValueError(f"the model's {name} must keep its shape, {shape}")
        return [state[name].detach() for name in self._packing.shapes]


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """The model's own tensors, by name. A `state_dict` may hold other things too."""
    state = model.state_dict(keep_vars=True)
    return {name: value for name, value in state.items() if isinstance(value, Tensor)}


def head_of(model: nn.Module) -> list[str]:
    """The names of the weights of its last layer, if that is linear and gives one number."""
    layers = [(n, one) for n, one in model.named_modules() if list(one.parameters(recurse=False))]
    path, last = layers[-1] if layers else ("", model)
    if not (isinstance(last, nn.Linear) and last.out_features == 1 and last.weight.requires_grad):
        return []
    return [f"{path}.{name}".lstrip(".") for name, _ in last.named_parameters()]


def batch_norms(model: nn.Module) -> list[nn.Module]:
    kinds = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
    return [layer for layer in model.modules() if isinstance(layer, kinds)]


def assign(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    """Like `load_state_dict`, which cannot write to a buffer that `expand` has made."""
    state = tensors_of(model)
    for name, value in values.items():
        if 0 in state[name].stride():
            state[name].data = state[name].data.clone(memory_format=torch.contiguous_format)
        state[name].detach().copy_(value.detach())


def as_bytes(tensor: Tensor) -> bytes:
    return _bytes_of(tensor).numpy().tobytes()


def are_same(one: Tensor, other: Tensor) -> bool:
    """Bit for bit, and without a copy of either."""
    return torch.equal(_bytes_of(one), _bytes_of(other))


def _bytes_of(tensor: Tensor) -> Tensor:
    plain = tensor.detach().cpu().to_dense().reshape(-1)
    return (
        plain if plain.stride() == (1,) else plain.clone(memory_format=torch.contiguous_format)
    ).view(torch.uint8)
