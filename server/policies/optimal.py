"""The shortest round that keeps every budget and every cap."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.terms import Terms
from .._planning.admission import affordable_together
from .._planning.shortest_round import shortest_round
from ._base import History, Policy, spread

__all__ = ["Optimal"]


class Optimal(Policy):
    """The server sends a deadline and shares, and each device does the least that meets them.

    It has no settings.
    """

    reuses_samples: ClassVar[bool] = True

    def terms(self, cell: Cell, history: History) -> Terms:
        admitted = affordable_together(cell)
        if not admitted.any():
            return Terms(0.0, 0.0)
        schedule, bound_s = shortest_round(cell.select(admitted))
        return Terms(
            spread(schedule.offload_share, admitted),
            spread(schedule.upload_share, admitted),
            deadline_s=schedule.deadline_s,
            lower_bound_s=bound_s,
        )

    def edge_weight(self, kept: Array, offloaded: Array, round_: int) -> float:
        """Lean on the edge's model at first, as far as it deserves, and end at equation 9.

        The edge takes many more steps than a device, so its model is far ahead in the first
        rounds. Later it would only overfit the samples that it keeps.
        """
        samples = kept + offloaded
        # 1 if the edge's samples come from the devices in the proportions of the whole.
        overlap = np.minimum(samples / samples.sum(), offloaded / offloaded.sum()).sum()
        lead = max(1 - (kept @ kept) / kept.sum() / offloaded.sum(), 0)
        paper = super().edge_weight(kept, offloaded, round_)
        return min(float(paper + (1 - paper) * overlap * lead * 0.5 ** (round_ - 1)), 1.0)

    def edge_rate(self, done: float, round_: int) -> float:
        """In round 1 the edge's model all but replaces the global one, so its rate is eased.

        Rising from 0 keeps early steps from silencing a class for good under the paper's loss.
        Falling to 0 takes the noise out of the last steps.
        """
        return 1 - abs(2 * done - 1) if round_ == 1 else 1.0


def without_offloading(cell: Cell, history: History) -> Terms:
    """The shortest round in which every device keeps all its samples."""
    none = np.zeros(len(cell), dtype=int)
    return Optimal().terms(replace(cell, max_offload=none, held=none), history)
