"""One step of DP-SGD: a batch that is drawn by chance, and a gradient with noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ..._array import Array
from ..._seeds import Draw
from ..tasks.loss import Loss
from .clipping import ClippedSum, trainable
from .randomness import SecureDraw

# Drawing a secure normal number takes as long as writing this many values, as timed on one machine.
VALUES_PER_NOISE = 8


@dataclass(frozen=True)
class Mechanism:
    clip: float
    noise_multiplier: float
    batch_size: int  # the expected one, and at most the number of samples
    draw: Draw | SecureDraw

    def batches(self, population: int, samples: int) -> Iterator[tuple[Array, int]]:
        """Each step's positions, and how many were expected. Together they expect `samples`.

        A short last batch is counted as a whole one, which errs on the safe side.
        """
        for done in range(0, samples, self.batch_size):
            expected = min(self.batch_size, samples - done)
            is_drawn = self.draw.random(population) < expected / population
            yield np.flatnonzero(is_drawn), expected


@dataclass(frozen=True, kw_only=True)
class PrivateLoss(Loss):
    mechanism: Mechanism
    clipped_sum: ClippedSum

    def backward(self, model: nn.Module, x: Tensor, targets: Tensor) -> None:
        """Every weight gets noise, even if the batch is empty."""
        mechanism, weights = self.mechanism, trainable(model)
        if len(targets):
            sums = self.clipped_sum(model, self.task, x, targets, mechanism.clip)
        else:
            sums = [torch.zeros_like(tensor) for tensor in weights]
        deviation = mechanism.noise_multiplier * mechanism.clip
        for tensor, total in zip(weights, sums, strict=True):
            noise = torch.from_numpy(mechanism.draw.standard_normal(tensor.numel()))
            noisy = total.cpu().add(noise.view(tensor.shape), alpha=deviation)  # in float64
            tensor.grad = noisy.div_(mechanism.batch_size).to(tensor)
