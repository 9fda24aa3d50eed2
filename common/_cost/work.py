"""What each device does in a round, and how it decides that from its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._array import Array
from . import equations
from .cell import Cell
from .terms import Terms, answer, can_upload, why_no_energy

# Kinds of status. docs/failures.md explains each.
COUNTED = ("ok", "offload_failed")  # the device's model goes into the average
WAITED_FOR = ("late", "dropped")  # the round lasts until its deadline
SILENT = ("late", "lost", "failed")  # the device must answer a greeting before its next round
UNHEARD = (*SILENT, "dropped", "invalid")  # it may have worked, but nobody knows how much
NOT_SELECTED = "not_selected"


@dataclass(frozen=True)
class Work:
    """Arrays over the devices of a cell."""

    status: Array
    offloaded: Array  # delta, in whole samples
    skipped: Array  # kept samples that it does not train on
    gamma: Array  # NaN if it is not known to have trained and uploaded
    delivered: Array | bool = True  # whether the edge got the offloaded samples
    slowdown: Array | float = 1.0  # a factor on its training time
    # What only a device's reply can tell. They bear on no cost.
    loss: Array | float = np.nan
    measured_j: Array | float = np.nan
    measured_s: Array | float = np.nan
    note: Array | None = None  # what went wrong, or None

    @cached_property
    def has_worked(self) -> Array:
        """Whether it is charged for training and an upload, which a late device is too."""
        return ~np.isnan(self.gamma)

    @cached_property
    def counts(self) -> Array:
        """Whether its update arrived in time."""
        return np.array([status in COUNTED for status in self.status.tolist()], dtype=bool)

    @property
    def at_edge(self) -> Array:
        return np.where(self.delivered, self.offloaded, 0)

    def trained(self, cell: Cell) -> Array:
        """The samples that each device trains on. With `train.steps`, repeats count."""
        samples = equations.local_samples(cell, self.offloaded) - self.skipped
        return np.where(self.has_worked, samples, 0)


def decide(cell: Cell, terms: Terms, steps_follow_gamma: bool = False) -> Work:
    """Each device's own answer. None exceeds `cell.max_offload`, whatever the terms ask."""
    offloaded, gamma, skipped = answer(cell, terms, steps_follow_gamma)
    takes_part = can_upload(cell, terms.upload_share)
    return Work(
        status=np.where(takes_part, "ok", why_no_energy(cell)),
        offloaded=np.where(takes_part, offloaded, 0).astype(int),
        skipped=np.where(takes_part, skipped, 0).astype(int),
        gamma=np.where(takes_part, gamma, np.nan),
    )
