"""Predicting a number. The model learns it scaled, and scores are in the file's own units."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._array import Array
from ..._data.spec import Target
from ..._settings.learning import BUILT_IN_LOSSES
from .output import main_tensor, users_loss


@dataclass(frozen=True)
class Regression:
    target: Target
    loss_name: str = "squared_error"  # both built-in names mean the plain squared error

    outputs: ClassVar[int] = 1

    def misfit(self, output: Any, samples: int) -> str | None:
        shape = tuple(main_tensor(output).shape)
        if shape in ((samples,), (samples, 1)):
            return None
        return f"gives {shape[1:]} for a sample, but regression needs one number"

    def loss(self, output: Any, targets: Tensor) -> Tensor:
        if self.loss_name in BUILT_IN_LOSSES:
            return (main_tensor(output).flatten() - targets).square().mean()
        # In the output's own shape, or a user's `output - targets` would silently broadcast.
        return users_loss(self.loss_name, output, targets.view(main_tensor(output).shape))

    def sample_losses(self, output: Any, targets: Tensor, mean: Tensor) -> Tensor:
        if self.loss_name not in BUILT_IN_LOSSES:
            return mean.detach().expand(len(targets))
        return (main_tensor(output).detach().flatten() - targets).square()

    def answers(self, output: Any) -> Tensor:
        """Like the exported ones, they lack the last value if the model learns a change."""
        return main_tensor(output).flatten().cpu().double() * self.target.unit + self.target.origin

    def exported(self, output: Any) -> Tensor:
        # As tensors, or ONNX would round the two to float32.
        scale, mean = torch.tensor([self.target.unit, self.target.origin], dtype=torch.float64)
        return main_tensor(output).flatten().double() * scale + mean

    def summary(self, labels: Array, answers: Array) -> dict[str, Any]:
        """The scores of summary.json, and those of always answering the mean."""
        always = _errors(labels, np.full(len(labels), self.target.mean))
        means = {f"mean_{name}": value for name, value in always.items()}
        return _errors(labels, answers) | means | {"test_samples": len(labels)}

    def repeating(self, labels: Array, last: Array) -> dict[str, float]:
        """The scores of a forecast that repeats the `last` label, or the mean if that is a gap."""
        errors = _errors(labels, np.where(np.isnan(last), self.target.mean, last))
        return {f"last_value_{name}": value for name, value in errors.items()}


def _errors(labels: Array, answers: Array) -> dict[str, float]:
    """r2 is 1 minus the squared error over the labels' variance, and 0 if they have none."""
    squared, variance = float(np.mean((answers - labels) ** 2)), float(labels.var())
    return {
        "r2": 1 - squared / variance if labels.min() < labels.max() else 0.0,
        "mae": float(np.abs(answers - labels).mean()),
        "rmse": squared**0.5,
    }
