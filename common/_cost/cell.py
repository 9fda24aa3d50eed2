"""The devices of a round, as the arrays that the equations and the policies work on."""

import math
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
    budget_j: Array  # for this round, and at most what is left of its battery
    tx_power_w: Array
    cycles_per_sample: Array  # tau times a sample's bytes, for all epochs of a round
    capacitance: Array
    sample_bytes: int
    model_bytes: int
    edge_s_per_sample: float
    battery_j: Array | float = math.inf  # what is left
    step_samples: Array | None = None  # with `train.steps`: those that it processes in a round
    upload_bytes: int | None = None  # of the compressed update; None is `model_bytes`
    latency_s: float = 0.0
    broadcast_bytes: int = 0  # 0 if the download is free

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
        """D tau: a device's work in a round in which it offloads nothing."""
        samples = self.samples if self.step_samples is None else self.step_samples
        return samples * self.cycles_per_sample

    @cached_property
    def download_s(self) -> float:
        """The broadcast, at the rate of the slowest link."""
        return 8 * self.broadcast_bytes / float(self.rate_bps.min(initial=math.inf))

    @cached_property
    def model_airtime_s(self) -> Array:
        """8 W / R: uploading the update over the whole band."""
        size = self.model_bytes if self.upload_bytes is None else self.upload_bytes
        return divide(8 * size, self.rate_bps)

    @cached_property
    def sample_airtime_s(self) -> Array:
        """Offloading one sample over the whole band."""
        return 8 * self.sample_bytes / self.rate_bps
