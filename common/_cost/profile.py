"""What the server knows of a device, and how such profiles become a cell."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from .._array import Array
from .._settings.schema import (
    BudgetJ,
    Capacitance,
    Config,
    CpuHz,
    CyclesPerByte,
    DeviceRow,
    LinkBps,
    PowerW,
    SampleCount,
    Section,
)
from .cell import Cell


def revised(estimate: float, seen: float) -> float:
    """A time that is far off is replaced. One that is near is smoothed, since rounds are noisy."""
    is_near = estimate / 1.5 < seen < estimate * 1.5
    return estimate + 0.4 * (seen - estimate) if is_near else seen


class Hardware(Section):
    cpu_hz: CpuHz
    budget_j: BudgetJ
    tx_power_w: PowerW
    cycles_per_byte: CyclesPerByte
    capacitance: Capacitance
    min_hz: Annotated[float, Field(ge=0)] = 0.0  # running slower than this saves no energy
    link_bps: LinkBps | None = None  # replaces the channel's rate
    calibrated: bool = False

    @classmethod
    def emulated(cls, config: Config, row: DeviceRow) -> Self:
        return cls(
            cpu_hz=row.cpu_ghz * 1e9,
            budget_j=row.budget_j,
            tx_power_w=config.channel.tx_power_w,
            cycles_per_byte=config.cost.cycles_per_byte,
            capacitance=config.cost.capacitance,
        )


class Profile(Section):
    hardware: Hardware
    samples: SampleCount
    max_offload: SampleCount
    exposed: SampleCount  # samples that have ever left the device
    on_reserve: bool = False  # its battery is below its owner's reserve

    @model_validator(mode="after")
    def _within_samples(self) -> Self:
        if max(self.max_offload, self.exposed) > self.samples:
            raise ValueError("more samples may leave, or have left, than the device has")
        return self


class Workload(Section):
    """The constants of the cost model that are the same for all devices."""

    sample_bytes: int
    model_bytes: int
    epochs: int
    edge_s_per_byte: float

    @classmethod
    def of(cls, config: Config) -> Self:
        assert config.cost.sample_bytes and config.cost.model_bytes, "see Setup.with_sizes"
        return cls(
            sample_bytes=config.cost.sample_bytes,
            model_bytes=config.cost.model_bytes,
            epochs=config.train.epochs,
            edge_s_per_byte=config.cost.cycles_per_byte / config.edge.cpu_hz,
        )

    def cell(
        self, names: Sequence[str], profiles: Sequence[Profile], rate_bps: Array, held: Array
    ) -> Cell:
        hardware = [profile.hardware for profile in profiles]
        trained_bytes = self.sample_bytes * self.epochs
        return Cell(
            names=np.array(names, dtype=object),
            samples=np.array([profile.samples for profile in profiles], dtype=int),
            max_offload=np.array([profile.max_offload for profile in profiles], dtype=int),
            held=held,
            rate_bps=rate_bps,
            cpu_hz=np.array([h.cpu_hz for h in hardware]),
            min_hz=np.array([min(h.min_hz, h.cpu_hz) for h in hardware]),
            budget_j=np.array([h.budget_j for h in hardware]),
            tx_power_w=np.array([h.tx_power_w for h in hardware]),
            cycles_per_sample=np.array([h.cycles_per_byte for h in hardware]) * trained_bytes,
            capacitance=np.array([h.capacitance for h in hardware]),
            sample_bytes=self.sample_bytes,
            model_bytes=self.model_bytes,
            edge_s_per_sample=self.edge_s_per_byte * trained_bytes,
        )
