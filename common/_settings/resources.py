"""The settings of the cell, the channel, the edge, their costs and their faults."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    field_validator,
    model_validator,
)

from .fields import (
    MAX_DEVICES,
    MAX_MODEL_BYTES,
    MAX_SAMPLE_BYTES,
    BatchSize,
    BatteryJ,
    BudgetJ,
    Capacitance,
    Choice,
    CpuGhz,
    CpuHz,
    CyclesPerByte,
    DistanceM,
    Exponent,
    GainDb,
    IdleW,
    Name,
    PowerW,
    SampleCount,
    Seconds,
    Section,
    Share,
    StepWork,
    Text,
    UserPath,
    WorkFactor,
    as_range,
)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class DeviceRow(Section):
    """One emulated device."""

    name: Name
    gain_db: GainDb | None = None  # only a cell with a link needs none
    cpu_ghz: CpuGhz | None = None
    budget_j: BudgetJ
    samples: SampleCount | None = None  # None takes `cell.samples`
    # None takes the setting of that name. They are not in the repr, which checkpoints have hashed.
    battery_j: BatteryJ | None = Field(None, repr=False)
    cycles_per_byte: CyclesPerByte | None = Field(None, repr=False)
    capacitance: Capacitance | None = Field(None, repr=False)
    tx_power_w: PowerW | None = Field(None, repr=False)
    profile: UserPath | None = Field(None, repr=False)  # it gives the constants that are None
    hardware: Choice | None = Field(None, repr=False)  # it replaces the clock, tau and psi
    # A row with an exponent gives its whole processor, as those of a real run's cell.csv do.
    exponent: Exponent | None = Field(None, repr=False)
    min_ghz: Annotated[float, Field(ge=0, le=1000)] | None = Field(None, repr=False)
    idle_w: IdleW | None = Field(None, repr=False)
    round_s: Seconds | None = Field(None, repr=False)


class ScriptRow(Section):
    """What changes from a round on. None changes nothing, and no name means everybody."""

    round: Annotated[int, Field(ge=1, le=1_000_000)]
    name: Name | None = None
    gain_db: GainDb | None = None
    cpu_ghz: CpuGhz | None = None
    budget_j: BudgetJ | None = None
    online: bool | None = None


LeftToLink = Literal["bandwidth_hz", "distance_m", "shadowing_db", "gain_db", "tx_power_w"]


class CellConfig(Section):
    devices: Annotated[int, Field(ge=1, le=MAX_DEVICES)]
    bandwidth_hz: Annotated[float, Field(ge=1000, le=1e12)]
    samples: SampleCount | None  # None is no limit
    cpu_ghz: Annotated[tuple[CpuGhz, CpuGhz], BeforeValidator(as_range)]
    budget_j: Annotated[tuple[BudgetJ, BudgetJ], BeforeValidator(as_range)]
    distance_m: Annotated[tuple[DistanceM, DistanceM], BeforeValidator(as_range)]
    shadowing_db: Annotated[float, Field(ge=0, le=30)]
    gain_db: Annotated[tuple[GainDb, GainDb], BeforeValidator(as_range)] | None
    rows: Annotated[list[DeviceRow], Field(min_length=1, max_length=MAX_DEVICES)] | None
    file: UserPath | None
    torch_device: str
    battery_j: Annotated[tuple[BatteryJ, BatteryJ], BeforeValidator(as_range)] | None = None
    profile: UserPath | None = None
    hardware: Annotated[list[Choice], Field(min_length=1), BeforeValidator(_as_list)] | None = None
    link: Choice | None = None
    broadcast: bool | None = None
    clock_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    script: list[ScriptRow] | UserPath | None = None
    # Settings that are stored without it left everything to the link.
    from_link: tuple[LeftToLink, ...] = get_args(LeftToLink)

    @field_validator("script", mode="before")
    @classmethod
    def _rows_or_path(cls, value: Any) -> Any:
        """A union would report a wrong row as a wrong path."""
        kind: Any = list[ScriptRow] if isinstance(value, list | tuple) else UserPath | None
        return TypeAdapter(kind).validate_python(value)

    @property
    def is_listed(self) -> bool:
        return bool(self.rows or self.file)

    @property
    def gains(self) -> "Gains":
        if not self.link or "gain_db" not in self.from_link:
            return "as_given"
        is_placed = not {"distance_m", "shadowing_db"} <= set(self.from_link)
        return "from_path_loss" if is_placed and not self.is_listed else "of_the_link"


# What the rows' gains mean. With a link, path loss moves the link's own gain.
Gains = Literal["as_given", "from_path_loss", "of_the_link"]


class ChannelConfig(Section):
    name: Literal["static", "rayleigh", "trace"]
    tx_power_w: PowerW
    noise_dbm_per_hz: Annotated[float, Field(ge=-250, le=0)]
    outage_snr_db: Annotated[float, Field(ge=-60, le=100)]
    path: UserPath | None = None
    reference_dbm: Annotated[float, Field(ge=-50, le=100)] | None = None
    column: Text | None = None

    @model_validator(mode="after")
    def _trace_needs_path(self) -> Self:
        if self.name == "trace" and (self.path is None or self.reference_dbm is None):
            raise ValueError("channel=trace needs channel.path: a signal log, or a folder of them")
        return self


class CostConfig(Section):
    cycles_per_byte: CyclesPerByte
    capacitance: Capacitance
    sample_bytes: Annotated[int, Field(ge=1, le=MAX_SAMPLE_BYTES)] | None
    model_bytes: Annotated[int, Field(ge=1, le=MAX_MODEL_BYTES)] | None
    model_tensors: Annotated[int, Field(ge=1, le=10**6)] | None = None
    statistics_bytes: Annotated[int, Field(ge=0, le=MAX_MODEL_BYTES)] | None = None
    work_follows_model: bool = False
    model_work: WorkFactor | None = None
    latency_s: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    downlink: bool = False
    idle: bool = True
    step_work: StepWork | None = None
    edge_step_work: StepWork | None = None
    privacy_work: WorkFactor | None = None

    @property
    def work(self) -> float:
        """The factor on `cycles_per_byte`, for devices whose speed is not measured."""
        return (self.model_work or 1.0) if self.work_follows_model else 1.0


class EdgeConfig(Section):
    cpu_hz: CpuHz
    torch_device: str
    measure: bool | None
    memory_bytes: Annotated[float, Field(ge=1)]
    power_w: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    hardware: Choice | None = None
    batch_size: BatchSize | None = None


class OffloadConfig(Section):
    max_exposure: Share | None
    reuse: bool | None
    allow: Text | None = None


class DeadlineConfig(Section):
    slack: Annotated[float, Field(ge=1, le=1000)]
    grace_s: Annotated[float, Field(ge=0, le=1e6)]
    seconds: Annotated[float, Field(gt=0, le=1e6)] | None


class StraggleConfig(Section):
    probability: Share
    slowdown: Annotated[float, Field(ge=1, le=1e6)]
