"""A processor's profile: one of the catalogue, or one that `mecfl calibrate` has saved."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from .._settings.fields import (
    EDITION,
    PSI_RANGE,
    Capacitance,
    CpuHz,
    CyclesPerByte,
    Exponent,
    IdleW,
    PowerW,
    Seconds,
    Section,
    StepWork,
    Threads,
)
from .entry import Catalogue, Entry, upgraded

MeterName = Literal["ina", "pmic", "rapl", "battery"]

_Rate = Annotated[float, Field(ge=1, le=1e18)]


class Rates(Section):
    """How much of each kind of `StepWork` the processor does in a second, at its full clock."""

    convolution: _Rate
    matrix: _Rate
    grouped_convolution: _Rate
    values: _Rate
    calls: _Rate


class RateProfile(Entry):
    """A processor whose rates serve every model.

    Attributes:
        cpu_hz: The full clock.
        min_hz: The lowest clock. Below it the processor can only pause, which saves no energy.
        fixed_s: What a batch takes whatever its work.
        round_s: What handling a round's messages takes.
        rates: The speed at each kind of work.
        threads: The cores that those rates and `train_w` are for.
        idle_w: The whole machine's draw at rest.
        train_w: The draw above that while it trains at the full clock.
        exponent: That draw is proportional to the clock to this power.
        tx_power_w: The radio's power while it sends.
        meter: What a real device measures its energy with.
    """

    format: Literal[3]
    cpu_hz: CpuHz
    min_hz: Annotated[float, Field(ge=0, le=1e18)]
    fixed_s: Seconds
    round_s: Seconds
    rates: Rates
    idle_w: IdleW
    train_w: PowerW
    exponent: Exponent
    tx_power_w: PowerW
    meter: MeterName | None
    threads: Threads

    needs_step_work: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, stored: Any) -> Any:
        """Format 2 was for one core."""
        return upgraded(stored, 2, {"threads": 1}, "the only number that its format knows")

    @model_validator(mode="after")
    def _constants_agree(self) -> Self:
        if self.min_hz > self.cpu_hz:
            raise ValueError(f"min_hz is {self.min_hz:g}, but must not be above cpu_hz")
        if 0 < self.min_hz < 1e4:
            raise ValueError(f"min_hz is {self.min_hz:g}, but must be in Hz, as in 6e8")
        if not PSI_RANGE[0] <= self.capacitance <= PSI_RANGE[1]:
            raise ValueError("train_w does not suit cpu_hz; give them in watts and in Hz")
        return self

    @property
    def capacitance(self) -> float:
        """The paper's psi that gives the right energy at the full clock."""
        return self.train_w / self.cpu_hz**3

    def parts_s(self, work: StepWork) -> dict[str, float]:
        """The seconds of a batch that rest on each constant, under its name in `sources`."""
        by_kind = {f"rates.{kind}": getattr(work, kind) / rate for kind, rate in self.rates}
        return {"fixed_s": self.fixed_s} | by_kind

    def batch_s(self, work: StepWork) -> float:
        """What one batch takes at the full clock."""
        return sum(self.parts_s(work).values())

    def cycles_per_byte(self, work: StepWork | None, batch_size: int, sample_bytes: int) -> float:
        """The paper's tau that gives `batch_s`."""
        assert work is not None, "a profile with rates needs the step's work"
        return self.batch_s(work) * self.cpu_hz / (batch_size * sample_bytes)

    def suits(self, layout: str) -> bool:
        """Whether its speed holds for a model of this layout."""
        return True


class CycleProfile(Section):
    """Format 1, which has one model's cycles and follows the paper's law of energy.

    It answers what a `RateProfile` does, apart from the time of a batch.
    """

    format: Literal[1]
    cpu_hz: CpuHz
    measured_cycles_per_byte: CyclesPerByte = Field(alias="cycles_per_byte")
    layout: str  # of the model that it was measured on
    capacitance: Capacitance
    tx_power_w: PowerW
    meter: MeterName | None  # without one, the capacitance follows from an assumed power
    measured_idle_w: Annotated[float, Field(ge=0)] | None = Field(alias="idle_w")

    name: ClassVar[str] = "calibrated"
    min_hz: ClassVar[float] = 0.0
    round_s: ClassVar[float] = 0.0
    exponent: ClassVar[float] = 3.0
    threads: ClassVar[int] = 1
    needs_step_work: ClassVar[bool] = False

    @property
    def idle_w(self) -> float:
        return self.measured_idle_w or 0.0

    @property
    def train_w(self) -> float:
        return self.capacitance * self.cpu_hz**3

    @property
    def assumed(self) -> list[str]:
        unmetered = [] if self.meter else ["idle_w", "train_w"]
        return ["min_hz", "round_s", *unmetered, "exponent", "tx_power_w"]

    def cycles_per_byte(self, work: StepWork | None, batch_size: int, sample_bytes: int) -> float:
        return self.measured_cycles_per_byte

    def suits(self, layout: str) -> bool:
        return layout == self.layout


MachineProfile = RateProfile | CycleProfile

PROCESSORS = Catalogue[MachineProfile](
    noun="profile",
    folder=Path(__file__).with_name("processors"),
    formats={1: CycleProfile, 2: RateProfile, 3: RateProfile},
    how_to_make="`mecfl calibrate` makes one",
)


def read_profile(
    choice: str | Path, setting: str = "profile", edition: int = EDITION
) -> MachineProfile:
    """The catalogue's profile of this name, or the one in this file."""
    return PROCESSORS.read(choice, setting, edition)


def work_ratio(work: StepWork, usual: StepWork) -> float:
    """How many times as long as the `usual` step another takes, on a Raspberry Pi 4."""
    board = read_profile("pi4")
    assert isinstance(board, RateProfile)
    return board.batch_s(work) / board.batch_s(usual)
