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
    within_battery,
)


@dataclass(frozen=True)
class Decision:
    takes_part: Array  # false where the model's upload alone would use the budget up
    offloaded: Array  # delta, in whole samples
    skipped: Array  # kept samples that it does not train on
    gamma: Array
    energy_j: Array  # modelled; it is taken from the battery


def decide(cell: Cell, terms: TermArrays, steps_follow_gamma: bool = False) -> Decision:
    """Answer the server's terms. No answer exceeds `cell.max_offload`, whatever they ask."""
    has_deadline = ~np.isnan(terms.deadline_s)
    offloaded = gamma = np.zeros(len(cell))
    if not has_deadline.all():
        offloaded, gamma = best_response(cell, terms)
    if has_deadline.any():
        shares = terms.offload_share, terms.upload_share
        least, slowest = within_battery(cell, *_meet_deadline(cell, terms), *shares)
        offloaded = np.where(has_deadline, least, offloaded)
        gamma = np.where(has_deadline, slowest, gamma)

    takes_part = can_upload(cell, terms.upload_share)
    skipped = unaffordable(cell, offloaded, terms.offload_share, terms.upload_share)
    if steps_follow_gamma:
        skipped = np.maximum(skipped, np.floor(cost.local_samples(cell, offloaded) * (1 - gamma)))
    energy_j = cost.train_j(cell, offloaded, gamma, skipped)
    energy_j += cost.radio_j(cell, offloaded, terms.offload_share, terms.upload_share)
    offloaded, energy_j = offloaded * takes_part, np.where(takes_part, energy_j, 0)
    return Decision(takes_part, offloaded.astype(int), skipped.astype(int), gamma, energy_j)


def _meet_deadline(cell: Cell, terms: TermArrays) -> tuple[Array, Array]:
    """The least offload and the slowest gamma that meet the deadline within budget.

    Offloading what does not fit takes energy from training, so the count rises until it holds.
    If no count does, the budget and the cap win, and the device is late.
    """
    shares = terms.offload_share, terms.upload_share
    limit = offload_limit(cell, terms.offload_share)
    time_s = np.fmax(terms.deadline_s - cost.upload_s(cell, terms.upload_share), 0)
    asked = np.minimum(np.rint(terms.least_delta * cell.samples), limit)
    is_payable = cost.radio_j(cell, asked, *shares) < cell.budget_j
    asked = np.where(is_payable, asked, np.minimum(asked, cell.held))
    offloaded = np.maximum(least_offload(cell, *shares), asked)
    while cell.step_samples is None:  # with steps, offloading would save it no work
        cycles = cost.most_cycles(cell, time_s, cost.spare_j(cell, offloaded, *shares))
        needed = np.clip(np.ceil(cell.samples - cycles / cell.cycles_per_sample), 0, limit)
        rises = (needed > offloaded) & (cost.radio_j(cell, needed, *shares) < cell.budget_j)
        if not rises.any():
            break
        offloaded = np.where(rises, needed, offloaded)

    cycles = cost.kept_cycles(cell, offloaded, unaffordable(cell, offloaded, *shares))
    on_time = divide(cycles, cell.cpu_hz * time_s)
    fastest = affordable_gamma(cell, offloaded, *shares) * (1 - 1e-12)  # never round up
    return offloaded, np.where(cycles == 0, 1.0, np.minimum(on_time, fastest))
