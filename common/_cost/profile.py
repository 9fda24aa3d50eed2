"""A device as it describes itself: its constants, its samples, and what it has spent."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from .._array import Tabulator
from .._machines.processor import MachineProfile, RateProfile
from .._settings.fields import (
    LEAST_HZ,
    MAX_DEVICES,
    PSI_RANGE,
    TAU_RANGE,
    Amount,
    BatteryJ,
    BudgetJ,
    Capacitance,
    Checked,
    CpuHz,
    CyclesPerByte,
    Exponent,
    IdleW,
    LinkBps,
    Name,
    PowerW,
    SampleCount,
    Seconds,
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


class Limits(Checked):
    """What a script has set for a device in one round."""

    budget_j: BudgetJ | None = None
    cpu_hz: CpuHz | None = None


class Profile(Checked):
    name: Name
    index: Annotated[int, Field(ge=0, le=10 * MAX_DEVICES)] = 0  # of its row in the cell
    budget_j: BudgetJ
    tx_power_w: PowerW
    link_bps: LinkBps | None = None  # its uploads have kept up with this rate, or with no more
    link_was_slow: bool = False  # so `link_bps` is its link's limit, and not only a lower bound
    # What its owner has given in place of the server's.
    from_owner: Annotated[
        tuple[Literal["budget_j", "cpu_hz", "data"], ...], Field(max_length=3)
    ] = ()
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
    check_samples: SampleCount = 0  # on which it also checks a forecast in each test
    # What it has spent.
    on_reserve: bool = False  # a real battery is below its owner's reserve
    battery_j: BatteryJ | None = None  # what is left of the energy for the run; None is no limit
    spent_j: Amount = 0.0  # modelled, in this run; only a real device counts all of it
    privacy: PrivacyCount | None = None

    def after_spending(self, joules: float) -> Self:
        """The one place where joules are taken from a battery."""
        battery_j = None if self.battery_j is None else max(self.battery_j - joules, 0.0)
        return self.model_copy(update={"battery_j": battery_j, "spent_j": self.spent_j + joules})

    def within(self, limits: Limits | None) -> Self:
        """No script passes what an owner has set, or the full clock of a real processor."""
        if limits is None:
            return self
        profile = self
        if (budget_j := limits.budget_j) is not None:
            most_j = self.budget_j if "budget_j" in self.from_owner else budget_j
            profile = profile.model_copy(update={"budget_j": min(budget_j, most_j)})
        has_top = self.calibrated or self.hardware or self.min_hz or "cpu_hz" in self.from_owner
        if limits.cpu_hz and (limits.cpu_hz < self.cpu_hz or not has_top):
            profile = profile.at_clock(limits.cpu_hz)
        return profile

    def at_clock(self, cpu_hz: float) -> Self:
        """The same processor with another full clock, at which a cycle costs what it did before."""
        cpu_hz = max(cpu_hz, LEAST_HZ)
        capacitance = self.cycle_j(max(cpu_hz, self.min_hz)) / cpu_hz**2
        changes = {"cpu_hz": cpu_hz, "min_hz": min(self.min_hz, cpu_hz)}
        return self.model_copy(
            update=changes | {"capacitance": float(np.clip(capacitance, *PSI_RANGE))}
        )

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
    "cycles_per_byte", "capacitance", "exponent", "test_samples", "check_samples",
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
