"""A device as it describes itself: its constants, its samples, and what it has spent."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from .._array import Tabulator
from .._machines.processor import Exponent, IdleW, MachineProfile, RateProfile, Seconds
from .._settings.fields import (
    MAX_DEVICES,
    TAU_RANGE,
    Amount,
    BatteryJ,
    BudgetJ,
    Capacitance,
    Checked,
    CpuHz,
    CyclesPerByte,
    LinkBps,
    Name,
    PowerW,
    SampleCount,
    Share,
    StepWork,
)
from . import processor

_Constant = Annotated[str, Field(pattern=r"^[a-z_.]{1,40}$")]


class PrivacyCount(Checked):
    """What a private device has spent in this run, by its own count."""

    epsilon: Annotated[float, Field(ge=0, le=1e9)]
    delta: Share
    steps: Annotated[int, Field(ge=0, le=10**15)]
    noise_multiplier: Annotated[float, Field(gt=0, le=1e9)]
    sampling_rate: Share
    is_spent: bool  # another round would pass this run's epsilon, or its owner's total


class Profile(Checked):
    name: Name
    index: Annotated[int, Field(ge=0, le=10 * MAX_DEVICES)] = 0  # of its row in the cell
    budget_j: BudgetJ
    tx_power_w: PowerW
    link_bps: LinkBps | None = None  # replaces the channel's rate
    # Its processor.
    cpu_hz: CpuHz
    cycles_per_byte: CyclesPerByte  # for the run's model
    capacitance: Capacitance
    min_hz: Annotated[float, Field(ge=0, le=1e18)] = 0.0  # running slower saves no energy
    calibrated: bool = False
    hardware: Name | None = None  # the machine that gives the following constants
    exponent: Exponent = 3.0
    idle_w: IdleW = 0.0
    round_s: Seconds = 0.0
    # The assumed ones, each with the share of a batch's time that rests on it.
    assumed: Annotated[dict[_Constant, Share], Field(max_length=30)] = Field(default_factory=dict)
    # Its data.
    samples: SampleCount = 0
    max_offload: SampleCount = 0
    exposed: SampleCount = 0  # samples or, with windows, rows that have ever left the device
    rows: SampleCount | None = None  # of the log that its windows are cut from
    test_samples: SampleCount = 0  # that it tests on for the server
    # What it has spent.
    on_reserve: bool = False  # a real battery is below its owner's reserve
    battery_j: BatteryJ | None = None  # what is left of the energy for the run; None is no limit
    spent_j: Amount = 0.0  # modelled, in this run; only a real device counts all of it
    privacy: PrivacyCount | None = None

    def after_spending(self, joules: float) -> Self:
        """The one place where joules are taken from a battery."""
        battery_j = None if self.battery_j is None else max(self.battery_j - joules, 0.0)
        return self.model_copy(update={"battery_j": battery_j, "spent_j": self.spent_j + joules})

    def with_more_work(self, factor: float) -> Self:
        tau = float(np.clip(self.cycles_per_byte * factor, *TAU_RANGE))
        return self.model_copy(update={"cycles_per_byte": tau})

    def cycle_j(self, hz: float) -> float:
        return float(processor.energy_j(self, 1.0, np.array(hz)))

    @property
    def train_w(self) -> float:
        """The draw above idle at the full clock."""
        return self.cycle_j(self.cpu_hz) * self.cpu_hz

    @property
    def exposable(self) -> int:
        """What `exposed` is a part of."""
        return self.samples if self.rows is None else self.rows

    @model_validator(mode="after")
    def _within_samples(self) -> Self:
        if self.max_offload > self.samples or self.exposed > self.exposable:
            raise ValueError("more samples may leave, or have left, than the device has")
        return self


# What `Workload.cell` needs of each device.
PROFILE_COLUMNS = Tabulator(
    "samples", "max_offload", "battery_j", "budget_j", "cpu_hz", "min_hz", "tx_power_w",
    "cycles_per_byte", "capacitance", "exponent", "test_samples",
)  # fmt: skip


def constants_of(
    machine: MachineProfile, work: StepWork | None, batch_size: int, sample_bytes: int
) -> dict[str, Any]:
    """The fields of a `Profile` that its processor gives."""
    tau = machine.cycles_per_byte(work, batch_size, sample_bytes)
    constants = {
        "cpu_hz": machine.cpu_hz,
        "cycles_per_byte": float(np.clip(tau, *TAU_RANGE)),
        "capacitance": machine.capacitance,
    }
    if not (isinstance(machine, RateProfile) and work):  # format 1 has only the paper's model
        return constants
    parts_s, batch_s = machine.parts_s(work), machine.batch_s(work) or 1
    assumed = {constant: parts_s.get(constant, 0) / batch_s for constant in machine.assumed}
    own = machine.model_dump(include={"min_hz", "exponent", "idle_w", "round_s"})
    return constants | own | {"hardware": machine.name, "assumed": assumed}
