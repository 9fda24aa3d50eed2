"""The losses, and one step of plain SGD on them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .feed import class_scores
from .models import Logistic

Step = Callable[[Tensor, Tensor, float], None]  # features, labels, learning rate


def squared_error(scores: Tensor, labels: Tensor) -> Tensor:
    """The paper's loss: squared error of the softmax, summed over classes."""
    target = nn.functional.one_hot(labels, scores.shape[1])
    return (scores.softmax(1) - target).square().sum(1).mean()


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "squared_error": squared_error,
    "cross_entropy": nn.functional.cross_entropy,
}


def stepper(model: nn.Module, loss: str, classes: int) -> Step:
    """A function that moves `model` one step. torch.optim would cost a process 2 s of imports."""
    if type(model) is Logistic and model.out_features <= 256:
        return _closed_form_step(model, loss)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def step(x: Tensor, y: Tensor, rate: float) -> None:
        value = LOSSES[loss](class_scores(model(x), classes), y)
        gradients = torch.autograd.grad(value, parameters, allow_unused=True)
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                if gradient is not None:
                    parameter.sub_(gradient, alpha=rate)

    return step


def _closed_form_step(model: Logistic, loss: str) -> Step:
    """The paper's model is so small that autograd's bookkeeping takes most of a step.

    With p = softmax(scores) and e = p - one_hot(y), the gradient by the scores is e for
    cross-entropy, and 2 p (e - p.e) for squared error.
    """
    weight, bias = model.weight.detach(), model.bias.detach()[:, None]
    one_hot = torch.eye(model.out_features, device=weight.device)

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
