"""Counting the work of torch's operators, by kind, around any code."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Torch's manual, under "Extending PyTorch", gives this import. The class has no other name.
from torch.utils._python_dispatch import TorchDispatchMode

# For each product, the position of its first factor among the operator's arguments.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "vdot": 0}
_PRODUCTS |= {"addmm": 1, "baddbmm": 1, "addbmm": 1, "addmv": 1}
# Torch's fused LSTM layer. Going back, it finds the gradients by its inputs and by its weights.
_LSTM_PASSES = {"mkldnn_rnn_layer": 1, "mkldnn_rnn_layer_backward": 2}
_LSTM_STATES = 5  # for each unit and step, four gates and the cell
# Fused attention, whose names start so. Going back, it finds two gradients for each product.
_ATTENTION = "_scaled_dot_product_"
# These write nothing, although torch does not mark them as views.
_NO_WRITES = ("empty", "new_empty", "unsafe_", "_unsafe_view", "_sparse_coo_tensor")


@contextmanager
def counting(*, counts_picks: bool = True) -> Iterator[Counter[str]]:
    """Counts the operators that this thread runs in the block, and changes none of their results.

    The keys are the fields of `StepWork`. Without `counts_picks`, it omits the calls with which
    a loader picks single samples, since a processor's fixed time for a batch has those.
    """
    with _Counting(counts_picks) as mode:
        yield mode.work


class _Tally:
    """If a mode defines this method itself, torch imports its compiler, which takes seconds."""

    def __init__(self, counts_picks: bool) -> None:
        super().__init__()
        self._counts_picks = counts_picks
        self.work: Counter[str] = Counter()

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if torch.is_inference_mode_enabled():  # `linear` and its like then arrive whole
            with self:  # type: ignore[attr-defined]
                result = func.decompose(*args, **kwargs or {})
            if result is not NotImplemented:
                return result
        name = func.overloadpacket.__name__.rstrip("_")
        result = func(*args, **kwargs or {})
        if name in ("convolution", "_convolution", "convolution_backward"):
            self.work.update(_convolution(name, args, result))
        self.work["matrix"] += _product_operations(name, args)
        self.work["calls"] += self._counts_picks or name != "select" or args[0].requires_grad
        if not (func.is_view or torch.Tag.inplace_view in func.tags or name.startswith(_NO_WRITES)):
            self.work["values"] += _values_written(name, args, result)
        return result


class _Counting(_Tally, TorchDispatchMode):
    """While its block lasts, it sees each operator that this thread runs."""


def _convolution(name: str, args: Sequence[Any], result: Any) -> dict[str, int]:
    """Each weight meets each place once, in the forward pass and in either gradient."""
    if name == "convolution_backward":
        output, x, weight, _, _, _, _, is_transposed, _, groups, wanted = args
        passes = sum(wanted[:2])  # the gradients by the input and by the weight
    else:
        x, weight, _, _, _, _, is_transposed, _, groups = args[:9]
        output = result
        passes = 1
    places = len(x) * math.prod((x if is_transposed else output).shape[2:])
    kind = "convolution" if groups == 1 else "grouped_convolution"
    return {kind: 2 * passes * places * weight.numel()}


def _product_operations(name: str, args: Sequence[Any]) -> int:
    if name in _PRODUCTS:
        left, right = args[_PRODUCTS[name] :][:2]
        return 2 * _stored(left) * (right.shape[-1] if right.ndim > 1 else 1)
    if name in _LSTM_PASSES:
        x, input_weight, hidden_weight = args[:3]
        weights = input_weight.numel() + hidden_weight.numel()
        return 2 * _LSTM_PASSES[name] * math.prod(x.shape[:-1]) * weights
    if name.startswith(_ATTENTION):
        is_backward = name.endswith("_backward")
        query, key, value = args[1:4] if is_backward else args[:3]
        scores = math.prod(query.shape[:-1]) * key.shape[-2]
        return (4 if is_backward else 2) * scores * (query.shape[-1] + value.shape[-1])
    if name == "_trilinear":  # nn.Bilinear: three factors, and the axes that each one lacks
        shapes = [list(factor.shape) for factor in args[:3]]
        for shape, lacking in zip(shapes, args[3:6], strict=True):
            for axis in sorted(lacking):
                shape.insert(axis, 1)
        return 2 * math.prod(np.broadcast_shapes(*shapes))
    return 0


def _values_written(name: str, args: Sequence[Any], result: Any) -> int:
    if name in ("_embedding_bag", "_embedding_bag_forward_only"):
        table, ids = args[:2]
        return ids.numel() * table.shape[1]  # each row that it looks up is added to a sum
    if name in _LSTM_PASSES:  # its result has scratch space whose size depends on the machine
        x, _, hidden_weight = args[:3]
        states = _LSTM_STATES * math.prod(x.shape[:-1]) * hidden_weight.shape[1]
        return states + sum(part.numel() for part in _tensors(result) if part.is_floating_point())
    if name in ("add", "sub") and result is args[0] and getattr(args[1], "is_sparse", False):
        return _stored(args[1])  # a sparse gradient moves only the rows that it has
    return sum(map(_stored, _tensors(result)))


def _tensors(result: Any) -> Iterator[Tensor]:
    parts = result if isinstance(result, tuple | list) else [result]
    return (part for part in parts if isinstance(part, Tensor))


def _stored(tensor: Tensor) -> int:
    """Torch's manual gives `_values` as the way to read a sparse tensor with repeated entries."""
    return (tensor._values() if tensor.is_sparse else tensor).numel()
