"""The losses, and one step of local training on them."""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor, nn

from .._settings.schema import TrainConfig
from .feed import class_scores
from .models import Logistic

Step = Callable[[Tensor, Tensor, float], None]  # features, labels, learning rate
_Direction = Callable[[Sequence[Tensor | None]], Sequence[Tensor | None]]  # from the gradients

_ADAM_BETAS, _ADAM_EPSILON = (0.9, 0.999), 1e-8


def squared_error(scores: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
    """The paper's loss: squared error of the softmax, summed over classes."""
    target = nn.functional.one_hot(labels, scores.shape[1])
    losses = (scores.softmax(1) - target).square().sum(1)
    return losses.mean() if reduction == "mean" else losses


LOSSES: dict[str, Callable[..., Tensor]] = {
    "squared_error": squared_error,
    "cross_entropy": nn.functional.cross_entropy,
}


def _squared_error_slope(scores: Tensor, labels: Tensor) -> Tensor:
    chances = scores.softmax(1)
    error = chances.scatter(1, labels[:, None], -1.0, reduce="add").mul_(
        _inverse(len(labels), scores.dtype) * 2
    )
    return torch._softmax_backward_data(error, chances, 1, scores.dtype)


def _cross_entropy_slope(scores: Tensor, labels: Tensor) -> Tensor:
    error = torch.zeros_like(scores).scatter_(
        1, labels[:, None], -_inverse(len(labels), scores.dtype)
    )
    return torch._log_softmax_backward_data(error, scores.log_softmax(1), 1, scores.dtype)


@cache
def _inverse(count: int, dtype: torch.dtype) -> float:
    return (torch.ones((), dtype=dtype) / count).item()


# Each loss's gradient by the scores. These are autograd's own steps, to the last bit, but they
# spare it half of its graph on a small model.
_SLOPES = {"squared_error": _squared_error_slope, "cross_entropy": _cross_entropy_slope}


def stepper(
    model: nn.Module,
    parameters: list[Tensor],
    train: TrainConfig,
    classes: int,
    losses: list[Tensor] | None = None,
) -> Step:
    """A function that moves the model's trainable `parameters` one step.

    It follows torch.optim's SGD and Adam, whose import would cost each process 2 s. `losses`, if
    given, collects each sample's loss.
    """
    rules = _rules(parameters, train)
    if type(model) is Logistic and classes <= 256 and not rules and losses is None:
        return _closed_form_step(model, train.loss)
    loss, slope = LOSSES[train.loss], _SLOPES[train.loss]
    inputs, values = tuple(parameters), [parameter.detach() for parameter in parameters]

    def step(x: Tensor, y: Tensor, rate: float) -> None:
        scores = class_scores(model(x), classes)
        if losses is not None:
            losses.append(loss(scores.detach(), y, reduction="none"))
        directions = _gradients(scores, slope(scores.detach(), y), inputs)
        for rule in rules:
            directions = rule(directions)
        for value, direction in zip(values, directions, strict=True):
            if direction is not None:
                value.sub_(direction, alpha=rate)

    return step


def _gradients(
    scores: Tensor, slope: Tensor, inputs: tuple[Tensor, ...]
) -> Sequence[Tensor | None]:
    """`torch.autograd.grad` with `allow_unused`, less its checks of shapes.

    Those take a fifth of a small model's step, and import SymPy, which costs each process 1.5 s.
    """
    engine = torch.autograd.Variable._execution_engine
    return engine.run_backward((scores,), (slope,), False, False, inputs, True, False)


def _rules(parameters: list[Tensor], train: TrainConfig) -> list[_Direction]:
    """What turns the gradients into the direction of a step, in order. Each has its own state."""
    chosen = [
        (train.prox_mu, lambda w: _pull(w, w.clone(), train.prox_mu)),
        (train.weight_decay, lambda w: _pull(w, torch.zeros_like(w), train.weight_decay)),
        (train.momentum, lambda w: _momentum(w, train.momentum)),
        (train.optimizer == "adam", _adam),
    ]

    def for_all(make: Callable[[Tensor], Callable[[Tensor], Tensor]]) -> _Direction:
        each = [make(parameter.detach()) for parameter in parameters]
        return lambda gradients: [
            None if g is None else rule(g.to_dense())
            for rule, g in zip(each, gradients, strict=True)
        ]

    return [for_all(make) for is_on, make in chosen if is_on]


def _pull(weights: Tensor, towards: Tensor, strength: float) -> Callable[[Tensor], Tensor]:
    """Weight decay pulls towards 0, and FedProx (Li et al. 2020) towards the global model."""
    return lambda gradient: gradient.add(weights - towards, alpha=strength)


def _momentum(weights: Tensor, momentum: float) -> Callable[[Tensor], Tensor]:
    velocity = torch.zeros_like(weights)
    return lambda gradient: velocity.mul_(momentum).add_(gradient)


def _adam(weights: Tensor) -> Callable[[Tensor], Tensor]:
    (beta1, beta2), steps = _ADAM_BETAS, 0
    mean, square = torch.zeros_like(weights), torch.zeros_like(weights)

    def direction(gradient: Tensor) -> Tensor:
        nonlocal steps
        steps += 1
        mean.lerp_(gradient, 1 - beta1)
        square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        return mean / (1 - beta1**steps) / ((square / (1 - beta2**steps)).sqrt() + _ADAM_EPSILON)

    return direction


@cache
def _identity(size: int, device: torch.device) -> Tensor:
    return torch.eye(size, device=device)


def _closed_form_step(model: Logistic, loss: str) -> Step:
    """The paper's model is so small that autograd's bookkeeping takes most of a step.

    With p = softmax(scores) and e = p - one_hot(y), the gradient by the scores is e for
    cross-entropy, and 2 p (e - p.e) for squared error.
    """
    weight, bias = model.weight.detach(), model.bias.detach()[:, None]
    one_hot = _identity(model.out_features, weight.device)

    def step(x: Tensor, y: Tensor, rate: float) -> None:
        x = x.flatten(1)
        p = torch.addmm(bias, weight, x.T).softmax(0)  # a column a sample, which is twice as fast
        slope = p - one_hot.index_select(1, y)
        if loss == "squared_error":
            slope.mul_(p).addcmul_(p, slope.sum(0), value=-1)
            rate *= 2
        weight.addmm_(slope, x, alpha=-rate / x.shape[0])
        bias.sub_(slope.sum(1, keepdim=True), alpha=rate / x.shape[0])

    return step
