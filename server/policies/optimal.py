"""The shortest round that keeps every budget and every cap."""

from typing import ClassVar

import numpy as np

from ...common.cost import Cell
from ...common.terms import Terms
from ..shortest_round import shortest_round, upload_load
from .base import History, Policy

MOST_UPLOAD_LOAD = 0.999  # at 1 the uploads use up every budget, and training never ends


class Optimal(Policy):
    """The server sends a deadline and shares, and each device does the least that meets them."""

    reuses_samples: ClassVar[bool] = True

    def terms(self, cell: Cell, history: History) -> Terms:
        # If the devices cannot all pay for their uploads at once, the dearest ones sit out.
        load = upload_load(cell)
        cheapest = np.argsort(load, kind="stable")
        admitted = np.sort(cheapest[np.cumsum(load[cheapest]) < MOST_UPLOAD_LOAD])
        if not len(admitted):
            return Terms(0.0, 0.0)

        schedule, bound_s = shortest_round(cell.select(admitted))
        offload_share, upload_share = np.zeros((2, len(cell)))
        offload_share[admitted] = schedule.offload_share
        upload_share[admitted] = schedule.upload_share
        return Terms(
            offload_share, upload_share, deadline_s=schedule.deadline_s, lower_bound_s=bound_s
        )
