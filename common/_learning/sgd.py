"""One step of local training."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .._settings.learning import TrainConfig
from .models import Logistic, Perceptron
from .tasks.classification import Classification
from .tasks.loss import Loss

Step = Callable[[Tensor, Tensor, float], None]  # features, labels, learning rate
_Transform = Callable[[Tensor], Tensor]  # of one weight tensor's gradient

_ADAM_BETAS, _ADAM_EPSILON = (0.9, 0.999), 1e-8
# A working copy serves one device after another, and keeps its step for as long as it lives.
_STEPS = WeakKeyDictionary[nn.Module, tuple[Classification, Step]]()


def stepper(model: nn.Module, train: TrainConfig, loss: Loss) -> Step:
    """A function that moves the model's trainable weights one step.

    It follows torch.optim's SGD and Adam, whose import would cost each process 2 s.
    """
    if has_closed_form(model, train, loss):
        assert isinstance(loss.task, Classification)
        return _closed_form_step(model, loss.task)
    trainable = [(w, _transforms(w, train)) for w in model.parameters() if w.requires_grad]

    def step(x: Tensor, y: Tensor, rate: float) -> None:
        loss.backward(model, x, y)
        with torch.no_grad():
            for weights, transforms in trainable:
                direction = weights.grad
                if direction is not None:
                    for transform in transforms:
                        direction = transform(direction.to_dense())
                    weights.sub_(direction, alpha=rate)
        model.zero_grad()

    return step


def has_closed_form(model: nn.Module, train: TrainConfig, loss: Loss) -> bool:
    """Two built-in models are so small that autograd's bookkeeping would take most of a step."""
    is_plain = loss.allows_closed_form and loss.of_samples is None and not train.extras
    has_slope = isinstance(loss.task, Classification) and loss.task.has_slope
    return is_plain and has_slope and type(model) in (Logistic, Perceptron)


def _transforms(weights: Tensor, train: TrainConfig) -> list[_Transform]:
    """What turns a gradient into the direction of a step, in order. Each has its own state."""
    transforms = []
    if train.prox_mu:
        transforms.append(_pull(weights, weights.detach().clone(), train.prox_mu))
    if train.weight_decay:
        transforms.append(_pull(weights, torch.zeros_like(weights), train.weight_decay))
    if train.momentum:
        transforms.append(_momentum(weights, train.momentum))
    if train.optimizer == "adam":
        transforms.append(_adam(weights))
    return transforms


def _pull(weights: Tensor, towards: Tensor, strength: float) -> _Transform:
    """Weight decay pulls towards 0, and FedProx (Li et al. 2020) towards the global model."""
    return lambda gradient: gradient.add(weights - towards, alpha=strength)


def _momentum(weights: Tensor, momentum: float) -> _Transform:
    velocity = torch.zeros_like(weights)
    return lambda gradient: velocity.mul_(momentum).add_(gradient)


def _adam(weights: Tensor) -> _Transform:
    beta1, beta2 = _ADAM_BETAS
    mean, square = torch.zeros_like(weights), torch.zeros_like(weights)
    steps = 0

    def direction(gradient: Tensor) -> Tensor:
        nonlocal steps
        steps += 1
        mean.lerp_(gradient, 1 - beta1)
        square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        return mean / (1 - beta1**steps) / ((square / (1 - beta2**steps)).sqrt() + _ADAM_EPSILON)

    return direction


def _closed_form_step(model: nn.Module, task: Classification) -> Step:
    known = _STEPS.get(model)
    if known is None or known[0] != task:
        make: Any = _logistic_step if isinstance(model, Logistic) else _perceptron_step
        _STEPS[model] = known = task, make(model, task)
    return known[1]


def _logistic_step(model: Logistic, task: Classification) -> Step:
    layer = _Layer(model)

    def step(x: Tensor, y: Tensor, rate: float) -> None:
        x = x.flatten(1)
        slope, divisor = task.slope(layer(x.T), y)
        layer.descend(slope, x, rate / divisor)

    return step


def _perceptron_step(model: Perceptron, task: Classification) -> Step:
    _, first, _, last = model
    lower, upper = _Layer(first), _Layer(last)

    def step(x: Tensor, y: Tensor, rate: float) -> None:
        x = x.flatten(1)
        hidden = lower(x.T).relu_()
        slope, divisor = task.slope(upper(hidden), y)
        hidden_slope = torch.mm(upper.weight.T, slope).mul_(hidden.sign())
        upper.descend(slope, hidden.T, rate / divisor)
        lower.descend(hidden_slope, x, rate / divisor)

    return step


class _Layer:
    """A linear layer without autograd. It works on a column for each sample, which is faster."""

    def __init__(self, linear: nn.Module) -> None:
        assert isinstance(linear, nn.Linear)
        self.weight = linear.weight.detach()
        self.bias = linear.bias.detach()[:, None]

    def __call__(self, columns: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.weight, columns)

    def descend(self, slope: Tensor, rows: Tensor, rate: float) -> None:
        """`slope` is the gradient by the layer's output, and `rows` its input."""
        self.weight.addmm_(slope, rows, alpha=-rate)
        self.bias.sub_(slope.sum(1, keepdim=True), alpha=rate)
