"""As many samples as the band can carry in a given time, from all devices in proportion."""

import numpy as np

from ...common._array import Array, divide
from ...common._cost.cell import Cell
from ...common._cost.roots import bracket_root


def fill_window(cell: Cell, window_s: float, spare_j: Array) -> tuple[Array, Array]:
    """Each device's delta and offload share. None spends more than `spare_j`, or passes its cap.

    All deltas rise together, so the edge's samples stay a fair draw from the cell's.
    """
    own_s = np.minimum(window_s, spare_j / cell.tx_power_w)
    each = divide(cell.sample_airtime_s, own_s)  # the share of the band that one sample needs
    room = np.where(each <= 1, np.maximum(cell.max_offload - cell.held, 0), 0)
    each = np.minimum(each, 1)

    def sent(delta: float) -> Array:
        return np.clip(np.floor(delta * cell.samples) - cell.held, 0, room)

    low, high = bracket_root(lambda delta: 1 - sent(delta) @ each, 0.0, 1.0)
    # Many devices reach their next sample at the same delta, and only the first of them fit.
    new, tied = sent(low), sent(high) - sent(low)
    new += tied * (new @ each + np.cumsum(tied * each) <= 1)
    need = new * each
    return (cell.held + new) / cell.samples, divide(need, need.sum())
