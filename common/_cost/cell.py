"""The devices of a round, as the arrays that the equations and the policies work on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._array import Array, divide


@dataclass(frozen=True)
class Cell:
    """The devices of one round, as arrays in name order, and the edge server.

    Attributes:
        names: Each device's name.
        samples: The samples that it has.
        max_offload: The most samples that its exposure cap lets it leave to the edge.
        held: Its samples that the edge has kept from earlier rounds.
        rate_bps: Its rate with the whole band, in bit/s.
        cpu_hz: Its full clock, in Hz.
        min_hz: The lowest clock that it can set, in Hz. Below that it pauses, and saves no energy.
        budget_j: Its joules for this round, which are at most what is left of its battery.
        tx_power_w: The watts that it draws while it sends.
        cycles_per_sample: The cycles that a sample takes, over all epochs of a round.
        capacitance: The paper's psi, in J/Hz²: at the full clock, a cycle costs psi cpu_hz² joules.
        sample_bytes: The bytes of one sample.
        model_bytes: The bytes of the model.
        edge_s_per_sample: The seconds that a sample takes the edge, over all epochs of a round.
        battery_j: The joules that are left in each battery, or infinity.
        step_samples: With `train.steps`, the samples that each device processes in a round.
        upload_bytes: The bytes of a compressed update. None stands for `model_bytes`.
        latency_s: The seconds that each round takes beyond its work and its transfers.
        broadcast_bytes: The bytes of the model's download, or 0 if that is free. With
            `compression.download_bits` it is an array, as devices lack different changes.
        edge_power_w: The watts that the edge draws while it trains.
        exponent: A device's training power follows its clock to this power, which is above 1.
        send_j_per_bit: The joules that each bit costs it to send, on top of `tx_power_w`.
        downlink_ratio: With a link, the model is sent at this many times `rate_bps`. Each device
            gets its own copy, unless `is_broadcast`. None is one broadcast to all, at `rate_bps`.
        batch_size: The samples of one step, or all of a device's if it has fewer.
        bandwidth_hz: The whole band. With it, `rate_bps` tells a device's signal-to-noise ratio.
        radiated_w: The part of `tx_power_w` that `Terms.power` scales, which without a link is all.
        upload_bytes_by_bits: With `compression=quantize`, an update's bytes for each `Terms.bits`.
        full_rate_bps: Its rate at full power, once `Terms.power` has lowered `rate_bps`.
        is_broadcast: Whether one copy of a download serves all who need the same bytes, although
            there is a `downlink_ratio`.
    """

    names: Array
    samples: Array
    max_offload: Array
    held: Array
    rate_bps: Array
    cpu_hz: Array
    min_hz: Array
    budget_j: Array
    tx_power_w: Array
    cycles_per_sample: Array
    capacitance: Array
    sample_bytes: int
    model_bytes: int
    edge_s_per_sample: float
    battery_j: Array | float = math.inf
    step_samples: Array | None = None
    upload_bytes: Array | int | None = None
    latency_s: float = 0.0
    broadcast_bytes: Array | int = 0
    edge_power_w: float = 0.0
    exponent: Array | float = 3.0
    send_j_per_bit: Array | float = 0.0
    downlink_ratio: float | None = None
    batch_size: int = 1
    bandwidth_hz: float = 2e7
    radiated_w: Array | float = math.inf
    upload_bytes_by_bits: Mapping[int, int] | None = None
    full_rate_bps: Array | None = None
    is_broadcast: bool = False

    def __len__(self) -> int:
        return len(self.names)

    def select(self, which: Array | Sequence[int]) -> Self:
        """The same cell with only some of its devices."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        chosen: dict[str, Any] = {
            name: column[which] for name, column in columns.items() if np.ndim(column)
        }
        return replace(self, **chosen)

    def sending_only(self) -> Self:
        """The same cell in a round in which devices train nothing, and no model travels."""
        none = np.zeros(len(self), dtype=int)
        return replace(self, step_samples=none, upload_bytes=0, broadcast_bytes=0)

    @cached_property
    def cycles(self) -> Array:
        """D tau: a device's cycles in a round in which it offloads nothing."""
        samples = self.samples if self.step_samples is None else self.step_samples
        return samples * self.cycles_per_sample

    @cached_property
    def download_s(self) -> float:
        """The seconds of all copies in turn, or of each broadcast at its slowest device's rate."""
        rates = self.rate_bps if self.full_rate_bps is None else self.full_rate_bps
        rates = (self.downlink_ratio or 1) * rates
        if self.downlink_ratio and not self.is_broadcast:
            return float(divide(8 * self.broadcast_bytes, rates).sum())
        sizes = np.broadcast_to(self.broadcast_bytes, len(self))
        slowest = {size: rates[sizes == size].min() for size in set(sizes.tolist())}
        return float(sum(divide(8 * size, rate_bps) for size, rate_bps in slowest.items()))

    @property
    def lead_s(self) -> float:
        """The seconds before the devices can start: the latency and the broadcast."""
        return self.latency_s + self.download_s

    @cached_property
    def model_airtime_s(self) -> Array:
        """8 W / R: the seconds that it takes to upload the update over the whole band."""
        size = self.model_bytes if self.upload_bytes is None else self.upload_bytes
        return divide(8 * size, self.rate_bps)

    @cached_property
    def sample_airtime_s(self) -> Array:
        """The seconds that it takes to offload one sample over the whole band."""
        return 8 * self.sample_bytes / self.rate_bps
