"""The paper's Algorithm 1. docs/model.md lists the repairs."""

from typing import ClassVar

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.roots import bracket_root
from ...common._cost.terms import Terms, balanced_offload, least_offload, starting_point
from ._base import History, Policy, proportional, random_start

__all__ = ["Paper"]

_DELTA_FLOOR = 0.01  # with no band, a device at delta 0 could never offload again
_MULTIPLIER_STEP = 0.05
_MULTIPLIER_CAP = 0.95


class Paper(Policy):
    """The server divides the band, and each device gives its best response.

    It has no settings.
    """

    needs_epochs: ClassVar[bool] = True  # its equations assume that offloading saves a device work

    def terms(self, cell: Cell, history: History) -> Terms:
        # Line 3: a device's first delta and gamma are random.
        is_new = np.isnan(history.delta)
        delta = history.delta.copy()
        gamma = np.full(len(cell), np.nan)
        for i in np.flatnonzero(is_new):
            delta[i], gamma[i] = random_start(history.seed, cell.names[i])
        if is_new.all():
            return Terms(1 / len(cell), 1 / len(cell), delta, gamma)

        # Equations 30 and 31.
        airtime_s = np.maximum(delta, _DELTA_FLOOR) * cell.samples * cell.sample_airtime_s
        offload_share = proportional(np.sqrt(history.multiplier * airtime_s))
        upload_share = proportional(np.sqrt((1 - history.multiplier) * cell.model_airtime_s))

        load_s = _others_load_s(cell, delta, gamma, offload_share, upload_share, is_new)
        return Terms(offload_share, upload_share, delta, gamma, np.where(is_new, np.nan, load_s))

    def next_multiplier(self, cell: Cell, history: History, energy_j: Array) -> Array:
        """Equation 33, with a step that follows the relative overspend."""
        overspend = np.clip(energy_j / cell.budget_j - 1, 0, 1)
        return np.minimum(history.multiplier + _MULTIPLIER_STEP * overspend, _MULTIPLIER_CAP)


def _others_load_s(
    cell: Cell, delta: Array, gamma: Array, offload_share: Array, upload_share: Array, is_new: Array
) -> Array:
    """For each device, the edge load of the others at which all answers add up to that load."""
    asked, gamma = starting_point(cell, delta, gamma, offload_share, upload_share)
    least = least_offload(cell, offload_share, upload_share)

    def loads_s(total_s: float) -> Array:
        answers = balanced_offload(cell, gamma, offload_share, upload_share, total_s, 0.0)
        return np.maximum(np.where(is_new, asked, answers), least) * cell.edge_s_per_sample

    most_s = cell.samples.sum() * cell.edge_s_per_sample
    _, total_s = bracket_root(lambda total_s: loads_s(total_s).sum() - total_s, 0.0, most_s)
    return np.maximum(total_s - loads_s(total_s), 0)
