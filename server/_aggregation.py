"""Equation 9: one model from the devices' and the edge's."""

from collections.abc import Sequence

import numpy as np

from ..common._cost import Array
from ..common._errors import RunError
from .policies import Policy


def edge_weight(policy: Policy, kept: Array, at_edge: Array, round_: int) -> float:
    """The edge model's part, given each device's samples that it and the edge trained on."""
    if not (kept.any() and at_edge.any()):
        return float(at_edge.any())
    weight = policy.edge_weight(kept, at_edge, round_)
    if not 0 <= weight <= 1:
        raise RunError(f"{type(policy).__name__}: edge_weight must be from 0 to 1")
    return weight


def average(
    models: Sequence[Array | None], kept: Array, edge: Array, edge_part: float, before: Array
) -> Array:
    """edge_part w_edge + (1 - edge_part) sum(kept w) / sum(kept), added up in the order given."""
    if not (edge_part or kept.any()):  # nobody trained
        return before
    total = edge * np.float64(edge_part) if edge_part else np.zeros(len(edge))
    for model, part in zip(models, kept * (1 - edge_part) / max(kept.sum(), 1), strict=True):
        if part and model is not None:
            total += model * part
    return total.astype(np.float32)
