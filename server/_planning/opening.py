"""An opening: a round in which the devices only send samples, and then the edge trains alone."""

import numpy as np

from ...common._cost.cell import Cell
from ...common._cost.terms import EdgeTerms, Terms
from .offload_window import fill_window


def opening(cell: Cell, samples: int, passes: float) -> Terms:
    """The devices send about so many samples, with the whole band and within their budgets."""
    cell = cell.sending_only()
    window_s = 1.001 * samples * airtime_s(cell)
    delta, offload_share = fill_window(cell, window_s, 0.999 * cell.budget_j)
    at_edge = int(np.rint(delta * cell.samples).sum())
    return Terms(
        offload_share,
        upload_share=0.0,
        deadline_s=window_s,
        least_delta=delta,
        edge=EdgeTerms(int(passes * at_edge), last=True),
        devices_train=False,
    )


def airtime_s(cell: Cell) -> float:
    """Of one sample, on average over those that may leave."""
    return float(np.average(cell.sample_airtime_s, weights=cell.max_offload))


def falling_rate(done: float) -> float:
    """Falling to 0 over the second half takes the noise out of the edge's last steps."""
    return min(2 * (1 - done), 1)
