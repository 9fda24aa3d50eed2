"""A model's answers to made-up samples, by which two machines can tell if they have the same."""

import math

import numpy as np
import torch

from .._array import Array
from .feed import shaped
from .packed_model import PackedModel
from .seeding import seeded
from .tasks.output import main_tensor

_SAMPLES, _MOST_OUTPUTS = 4, 64
_MAGNIFIED = 10
_TOLERANCE = 0.002  # of the largest output, since processors round differently


def answers_of(model: PackedModel) -> list[float]:
    """Its loss and some outputs. Empty if they rest on chance, or on 16-bit rounding."""
    try:
        first, second = (_answers(model, seed) for seed in (0, 1))
    except Exception:  # a user's model may refuse made-up weights
        return []
    return first.tolist() if np.array_equal(first, second) and (abs(first) < 1e30).all() else []


def difference(own: list[float], theirs: list[float]) -> str | None:
    """Which part differs, if one does."""
    if not theirs:
        return None
    if len(own) != len(theirs):
        return "model"
    gaps, sizes = np.abs(np.subtract(own, theirs)), np.abs(theirs) + 1e-12
    if (outputs := gaps[1:].max(initial=0) / sizes[1:].max(initial=1e-12)) > _TOLERANCE:
        return "model"
    return "loss" if gaps[0] / sizes[0] > 1e-4 + 10 * outputs else None


@torch.no_grad()
def _answers(model: PackedModel, seed: int) -> Array:
    spec, packing = model.spec, model.packing
    draw = np.random.RandomState(0)  # whose stream is the same in every release of NumPy
    weights = [
        draw.normal(0, math.prod(shape[1:]) ** -0.5, math.prod(shape)).astype(np.float32)
        if is_trainable
        else draw.uniform(0.5, 1, math.prod(shape)).astype(np.float32)  # may be a variance
        for shape, is_trainable in zip(packing.shapes.values(), packing.is_trainable, strict=True)
    ]
    x = torch.from_numpy(draw.normal(size=(_SAMPLES, *spec.shape))).float()
    labels = np.arange(_SAMPLES) % (len(spec.classes) or _SAMPLES)
    module = model.module(np.concatenate(weights)).eval()
    with seeded(seed):
        output = module(shaped((x > 0).long() if spec.takes_integers else x, spec))
        loss = model.testing_task.loss(
            output, torch.from_numpy(labels.astype(model.feed.label_type))
        )
    values = main_tensor(output)
    if values.element_size() < 4 or any(one.element_size() < 4 for one in module.parameters()):
        return np.array([])
    # Biases may make up most of each output, so the differences between samples are magnified.
    values = (values + _MAGNIFIED * (values - values.mean(0))).flatten()
    return np.array([loss.item(), *values[:: len(values) // _MOST_OUTPUTS + 1].tolist()])
