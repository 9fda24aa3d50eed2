"""The sum of a batch's gradients, with each sample's own clipped to a norm.

A sample whose gradient fails or is not finite adds nothing, since an error would give it away.
Whatever a user's model writes to itself during a pass is undone.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial

import torch
from torch import Tensor, nn

from ..._settings.learning import BUILT_IN_LOSSES
from ..models import Logistic, Perceptron
from ..tasks.loss import Task
from .undo import Snapshot

# Takes a model, its task, inputs, targets and the norm. Gives a tensor for each trainable one.
ClippedSum = Callable[[nn.Module, Task, Tensor, Tensor, float], list[Tensor]]

_VALUES_AT_ONCE = 2**22  # of the samples' gradients
# Below this, float32 has so few digits that rounding can nearly double a number.
_LEAST_NORMAL = torch.finfo(torch.float32).tiny


def quickest_sum(
    model: nn.Module, task: Task, x: Tensor, y: Tensor, *, may_write: bool = True
) -> ClippedSum:
    """The quickest way that gives what plain autograd does, on this made-up batch."""
    if type(model) in (Logistic, Perceptron) and task.loss_name in BUILT_IN_LOSSES:
        return by_layers
    with suppress(Exception):  # torch.func cannot take every model
        _mapped(model.train(), task, x.clone(), y, 1.0)
        found = _mapped(model.eval(), task, x.clone(), y, 1.0)
        torch.testing.assert_close(found, one_by_one(model, task, x, y, 1.0), rtol=1e-3, atol=1e-5)
        return partial(side_by_side, may_write=may_write)
    return one_by_one


def trainable(model: nn.Module) -> list[nn.Parameter]:
    return [weights for weights in model.parameters() if weights.requires_grad]


def one_by_one(model: nn.Module, task: Task, x: Tensor, y: Tensor, clip: float) -> list[Tensor]:
    """A backward pass for each sample. It serves every model."""
    weights = trainable(model)
    sums, before = list(map(_empty_sum, weights)), Snapshot(model)
    for sample, target in zip(x, y, strict=True):
        model.zero_grad()
        with before.restored(), suppress(Exception):
            task.loss(model(sample[None].clone()), target[None]).backward()
            own = [torch.zeros_like(w) if w.grad is None else w.grad.to_dense() for w in weights]
            _add_clipped(sums, [gradient[None] for gradient in own], clip)
    model.zero_grad()
    return sums


def side_by_side(
    model: nn.Module, task: Task, x: Tensor, y: Tensor, clip: float, *, may_write: bool = True
) -> list[Tensor]:
    """Many samples at once, with `torch.func`. Each still goes through the model alone."""
    with Snapshot(model).restored() if may_write else nullcontext(), suppress(Exception):
        return _mapped(model, task, x.clone(), y, clip)
    return one_by_one(model, task, x, y, clip)


def by_layers(model: nn.Module, task: Task, x: Tensor, y: Tensor, clip: float) -> list[Tensor]:
    """For linear layers, no sample's gradient need be made (Goodfellow 2015).

    It is the outer product of the layer's input and its slope, so its norm is their norms' product.
    """
    with suppress(Exception):
        return _outer_products(model, task, x, y, clip)
    return one_by_one(model, task, x, y, clip)


def _outer_products(
    model: nn.Module, task: Task, x: Tensor, y: Tensor, clip: float
) -> list[Tensor]:
    inputs, outputs = [], []
    for layer in model if isinstance(model, Perceptron) else [nn.Flatten(), model]:
        given, x = x, layer(x)
        if isinstance(layer, nn.Linear):
            inputs.append(given.detach())
            outputs.append(x)
    slopes = torch.autograd.grad(task.loss(x, y) * len(y), outputs)
    layers = list(zip(slopes, inputs, strict=True))
    squared = torch.stack([_squared(slope) * (_squared(given) + 1) for slope, given in layers])
    factors = _factors(squared.sum(0), clip).to(x.dtype)[:, None]
    sums = []
    for slope, given in layers:
        if not factors.all():
            slope, given = slope.nan_to_num(), given.nan_to_num()
        scaled = _without_subnormals(slope * factors)
        sums += [scaled.T @ given, scaled.sum(0)]
    return sums


def _mapped(model: nn.Module, task: Task, x: Tensor, y: Tensor, clip: float) -> list[Tensor]:
    weights = {name: w.detach() for name, w in model.named_parameters() if w.requires_grad}

    def loss(weights: dict[str, Tensor], sample: Tensor, target: Tensor) -> Tensor:
        output = torch.func.functional_call(model, weights, (sample[None],))
        return task.loss(output, target[None])

    gradients = torch.func.vmap(torch.func.grad(loss), (None, 0, 0), randomness="different")
    sums = list(map(_empty_sum, weights.values()))
    at_once = max(_VALUES_AT_ONCE // sum(map(torch.numel, sums)), 1)
    for samples, targets in zip(x.split(at_once), y.split(at_once), strict=True):
        _add_clipped(sums, list(gradients(weights, samples, targets).values()), clip)
    return sums


def _empty_sum(weights: Tensor) -> Tensor:
    """In half precision, rounding would take a clipped gradient far past the clip."""
    return torch.zeros_like(weights, dtype=torch.float32 if weights.itemsize < 4 else None)


def _add_clipped(sums: list[Tensor], gradients: list[Tensor], clip: float) -> None:
    """Each of `gradients` has a row for each sample."""
    factors = _factors(torch.stack(list(map(_squared, gradients))).sum(0), clip)
    for total, rows in zip(sums, gradients, strict=True):
        finite = rows if factors.all() else rows.nan_to_num()
        total += torch.tensordot(factors.to(total.dtype), finite.to(total.dtype), dims=1)


def _squared(rows: Tensor) -> Tensor:
    """Each row's squared norm. In float32, a server could make it too small with its weights."""
    exact = torch.float64 if rows.is_cpu else torch.float32
    return torch.linalg.vector_norm(rows.reshape(len(rows), -1), dim=1, dtype=exact).square()


def _factors(squared_norms: Tensor, clip: float) -> Tensor:
    return _without_subnormals((squared_norms.rsqrt() * clip).clamp(max=1).nan_to_num(nan=0.0))


def _without_subnormals(values: Tensor) -> Tensor:
    return nn.functional.hardshrink(values, _LEAST_NORMAL)
