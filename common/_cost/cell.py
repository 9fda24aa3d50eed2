"""The devices of a round, as the arrays that the equations and the policies work on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._array import Array, divide


@dataclass(frozen=True)
class Cell:
    """The devices of one round, as arrays in name order, and the edge server."""

    names: Array
    samples: Array
    max_offload: Array  # the most samples that the exposure cap lets it leave to the edge
    held: Array  # samples of it that the edge kept from earlier rounds
    rate_bps: Array
    cpu_hz: Array
    min_hz: Array  # the lowest clock that it can set; 0 if it is emulated
    budget_j: Array
    tx_power_w: Array
    cycles_per_sample: Array  # tau times a sample's bytes, for all epochs
    capacitance: Array
    sample_bytes: int
    model_bytes: int
    edge_s_per_sample: float

    def __len__(self) -> int:
        return len(self.names)

    def select(self, which: Array | Sequence[int]) -> Self:
        """The same cell with only some of its devices."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        chosen: dict[str, Any] = {
            name: column[which] for name, column in columns.items() if np.ndim(column)
        }
        return replace(self, **chosen)

    @cached_property
    def cycles(self) -> Array:
        """D tau: the work of training on all of a device's samples."""
        return self.samples * self.cycles_per_sample

    @cached_property
    def model_airtime_s(self) -> Array:
        """8 W / R: uploading the model over the whole band."""
        return divide(8 * self.model_bytes, self.rate_bps)

    @cached_property
    def sample_airtime_s(self) -> Array:
        """Offloading one sample over the whole band."""
        return 8 * self.sample_bytes / self.rate_bps
