"""How much each party's model counts in a round. It follows from their samples alone."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from ...common._array import Array
from ...common._cost.work import Work
from ...common._parts import call, wrong
from ..policies import Policy
from .checks import lent
from .round import Plan


@dataclass(frozen=True)
class Weighting:
    samples: Array  # for each device; 0 leaves its model out
    edge_part: float = 0.0  # of the average
    edge_boost: float = 0.0  # the edge's change, times this, is added after the server's step


def weigh(policy: Policy, plan: Plan, work: Work, has_edge_model: bool) -> Weighting:
    cell, edge = plan.cell, plan.terms.edge
    trained = work.trained(cell)
    # With `train.steps`, a device draws its batches from all the samples that it keeps.
    kept = trained if cell.step_samples is None else cell.samples - work.offloaded
    kept = np.where(work.counts & (trained > 0), kept, 0)
    if not has_edge_model or (edge and (edge.last or not edge.samples)):
        return Weighting(kept)
    if edge:
        is_alone = edge.weight is None
        return Weighting(kept, edge_part=float(is_alone), edge_boost=edge.weight or 0.0)
    if not (kept.any() and work.at_edge.any()):
        return Weighting(kept, edge_part=float(work.at_edge.any()))
    part = call(policy.edge_weight, *lent(policy, kept, work.at_edge), plan.round)
    if not (isinstance(part, Real) and 0 <= float(part) <= 1):
        raise wrong(policy.edge_weight, "it must return a number from 0 to 1")
    return Weighting(kept, edge_part=float(part))
