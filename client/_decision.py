"""A device's own choice of delta and gamma.

It works on arrays, so that `mecfl plan` can ask a whole cell at once. A device passes a cell
that holds itself alone.
"""

from dataclasses import dataclass

import numpy as np

from ..common._array import Array, divide
from ..common._cost import equations as cost
from ..common._cost.cell import Cell
from ..common._cost.terms import (
    TermArrays,
    affordable_gamma,
    best_response,
    can_upload,
    least_offload,
    offload_limit,
    unaffordable,
)


@dataclass(frozen=True)
class Decision:
    takes_part: Array  # false where the model's upload alone would use the budget up
    offloaded: Array  # delta, in whole samples
    skipped: Array  # kept samples that it does not train on
    gamma: Array


def decide(cell: Cell, terms: TermArrays, steps_follow_gamma: bool = False) -> Decision:
    """Answer the server's terms. No answer exceeds `cell.max_offload`, whatever they ask."""
    offloaded, gamma = best_response(cell, terms)
    has_deadline = ~np.isnan(terms.deadline_s)
    if has_deadline.any():
        least, slowest = _meet_deadline(cell, terms)
        offloaded = np.where(has_deadline, least, offloaded)
        gamma = np.where(has_deadline, slowest, gamma)

    takes_part = can_upload(cell, terms.upload_share)
    skipped = unaffordable(cell, offloaded, terms.offload_share, terms.upload_share)
    if steps_follow_gamma:
        skipped = np.maximum(skipped, np.floor((cell.samples - offloaded) * (1 - gamma)))
    return Decision(takes_part, (offloaded * takes_part).astype(int), skipped.astype(int), gamma)


def _meet_deadline(cell: Cell, terms: TermArrays) -> tuple[Array, Array]:
    """The least offload and the slowest gamma that meet the deadline within budget.

    Offloading what does not fit takes energy from training, so the count rises until it holds.
    If no count does, the budget and the cap win, and the device is late.
    """
    shares = terms.offload_share, terms.upload_share
    limit = offload_limit(cell, terms.offload_share)
    time_s = np.fmax(terms.deadline_s - cost.upload_s(cell, terms.upload_share), 0)
    offloaded = least_offload(cell, *shares)
    while True:
        cycles = cost.most_cycles(cell, time_s, cost.spare_j(cell, offloaded, *shares))
        needed = np.clip(np.ceil(cell.samples - cycles / cell.cycles_per_sample), 0, limit)
        rises = (needed > offloaded) & (cost.radio_j(cell, needed, *shares) < cell.budget_j)
        if not rises.any():
            break
        offloaded = np.where(rises, needed, offloaded)

    untrained = offloaded + unaffordable(cell, offloaded, *shares)
    on_time = divide(cost.kept_cycles(cell, untrained), cell.cpu_hz * time_s)
    fastest = affordable_gamma(cell, offloaded, *shares) * (1 - 1e-12)  # never round up
    return offloaded, np.where(untrained == cell.samples, 1.0, np.minimum(on_time, fastest))
