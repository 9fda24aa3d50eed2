"""Equation 9: one model from the devices' models and the edge's."""

from collections.abc import Sequence

import numpy as np

from ..common._array import Array
from ..common._errors import RunError
from ._devices.replies import Update
from ._records.allocation import Allocation
from ._records.rows import COUNTED
from .policies import Policy


def aggregate(
    policy: Policy,
    allocation: Allocation,
    updates: Sequence[Update],
    edge: Array | None,
    before: Array,
) -> tuple[Array, float]:
    """The mean of the models that arrived in time, and the weight of the edge's model in it."""
    outcomes = [update.outcome for update in updates]
    untrained = np.array([o.offloaded + o.skipped for o in outcomes], dtype=int)
    counts = np.array([o.status in COUNTED for o in outcomes], dtype=bool)
    kept = (allocation.cell.samples - untrained) * counts
    at_edge = np.array([o.offloaded * o.delivered for o in outcomes], dtype=int)
    part = 0.0 if edge is None else _edge_weight(policy, kept, at_edge, allocation.round)
    return average([update.weights for update in updates], kept, edge, part, before), part


def average(
    models: Sequence[Array | None], kept: Array, edge: Array | None, edge_part: float, before: Array
) -> Array:
    """edge_part w_edge + (1 - edge_part) sum(kept w) / sum(kept), added up in the order given."""
    if not (edge_part or kept.any()):  # nobody trained
        return before
    total = (
        edge * np.float64(edge_part) if edge_part and edge is not None else np.zeros(len(before))
    )
    for model, part in zip(models, kept * (1 - edge_part) / max(kept.sum(), 1), strict=True):
        if part and model is not None:
            total += model * part
    return total.astype(np.float32)


def _edge_weight(policy: Policy, kept: Array, at_edge: Array, round_: int) -> float:
    if not (kept.any() and at_edge.any()):
        return float(at_edge.any())
    weight = policy.edge_weight(kept, at_edge, round_)
    if not 0 <= weight <= 1:
        raise RunError(f"{type(policy).__name__}: edge_weight must be from 0 to 1")
    return weight
