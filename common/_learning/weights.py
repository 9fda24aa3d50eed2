"""A model's weights in two parts: a vector of what training can change, and the frozen rest.

Only the vector travels in a round. It is float32, and holds a tied tensor once.
"""

import hashlib
from collections.abc import Collection, Mapping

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

    def tensors(self, model: nn.Module) -> list[Tensor]:
        """The model's changing tensors. Writing to them changes the model."""
        state = model.state_dict()
        return [state[name] for name in self.changing]

    def write(self, tensors: list[Tensor], weights: Array) -> None:
        for tensor, part in zip(tensors, torch.tensor(weights).split(self.sizes), strict=True):
            values = part.view(tensor.shape)
            tensor.copy_(values if tensor.is_floating_point() else values.round())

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


def flatten(tensors: list[Tensor]) -> Array:
    return torch.cat([tensor.flatten().float() for tensor in tensors]).cpu().numpy()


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
