"""What the server knows of a device, and how such profiles become a cell."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from .._array import Array, Columns
from .._machines.link import Link
from .._machines.processor import Exponent, IdleW, MachineProfile, RateProfile, Seconds
from .._settings.fields import (
    MAX_MODEL_BYTES,
    MAX_SAMPLE_BYTES,
    TAU_RANGE,
    Amount,
    BatchSize,
    BatteryJ,
    BudgetJ,
    ByteCount,
    Capacitance,
    Checked,
    CpuHz,
    CyclesPerByte,
    LinkBps,
    Name,
    PowerW,
    SampleCount,
    Section,
    Share,
    StepWork,
)
from . import processor
from .cell import Cell

_Constant = Annotated[str, Field(pattern=r"^[a-z_.]{1,40}$")]


class Hardware(Checked):
    cpu_hz: CpuHz
    budget_j: BudgetJ
    tx_power_w: PowerW
    cycles_per_byte: CyclesPerByte  # for the run's model
    capacitance: Capacitance
    min_hz: Annotated[float, Field(ge=0, le=1e18)] = 0.0  # running slower than this saves no energy
    link_bps: LinkBps | None = None  # replaces the channel's rate
    calibrated: bool = False
    # Only a profile gives the rest.
    name: Name | None = None
    exponent: Exponent = 3.0
    idle_w: IdleW = 0.0
    round_s: Seconds = 0.0
    # Its assumed constants, each with the share of a batch's time that rests on it.
    assumed: Annotated[dict[_Constant, Share], Field(max_length=30)] = Field(default_factory=dict)

    @classmethod
    def of(
        cls,
        profile: MachineProfile,
        work: StepWork | None,
        batch_size: int,
        sample_bytes: int,
        budget_j: float,
        tx_power_w: float,
    ) -> Self:
        tau = profile.cycles_per_byte(work, batch_size, sample_bytes)
        hardware = cls(
            cpu_hz=profile.cpu_hz,
            budget_j=budget_j,
            tx_power_w=tx_power_w,
            cycles_per_byte=float(np.clip(tau, *TAU_RANGE)),
            capacitance=profile.capacitance,
        )
        if not (isinstance(profile, RateProfile) and work):  # format 1 has only the paper's model
            return hardware
        parts_s, batch_s = profile.parts_s(work), profile.batch_s(work) or 1
        own = profile.model_dump(include={"name", "min_hz", "exponent", "idle_w", "round_s"})
        assumed = {constant: parts_s.get(constant, 0) / batch_s for constant in profile.assumed}
        return hardware.model_copy(update=own | {"assumed": assumed})

    def with_more_work(self, factor: float) -> Self:
        tau = float(np.clip(self.cycles_per_byte * factor, *TAU_RANGE))
        return self.model_copy(update={"cycles_per_byte": tau})

    def cycle_j(self, hz: float) -> float:
        return float(processor.energy_j(self, 1.0, np.array(hz)))

    @property
    def train_w(self) -> float:
        """The draw above idle at the full clock."""
        return self.cycle_j(self.cpu_hz) * self.cpu_hz


class PrivacyCount(Checked):
    """What a private device has spent in this run, by its own count."""

    epsilon: Annotated[float, Field(ge=0, le=1e9)]
    delta: Share
    steps: Annotated[int, Field(ge=0, le=10**15)]
    noise_multiplier: Annotated[float, Field(gt=0, le=1e9)]
    sampling_rate: Share
    is_spent: bool  # another round would pass this run's epsilon, or its owner's total


class Profile(Checked):
    hardware: Hardware
    samples: SampleCount
    max_offload: SampleCount
    exposed: SampleCount  # samples or, with windows, rows that have ever left the device
    rows: SampleCount | None = None  # of the log that its windows are cut from
    test_samples: SampleCount = 0  # that it tests on for the server
    on_reserve: bool = False  # a real battery is below its owner's reserve
    battery_j: BatteryJ | None = None  # what is left of the energy for the run; None is no limit
    spent_j: Amount = 0.0  # modelled, in this run; only a real device counts it
    privacy: PrivacyCount | None = None

    def after_spending(self, joules: float) -> Self:
        """On a test, which both sides work out for themselves."""
        battery_j = None if self.battery_j is None else max(self.battery_j - joules, 0.0)
        return self.model_copy(update={"battery_j": battery_j, "spent_j": self.spent_j + joules})

    @property
    def epsilon(self) -> float | None:
        return self.privacy.epsilon if self.privacy else None

    @property
    def privacy_delta(self) -> float | None:
        return self.privacy.delta if self.privacy else None

    @property
    def privacy_spent(self) -> bool:
        return self.privacy is not None and self.privacy.is_spent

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
PROFILE_COLUMNS = Columns(
    "samples", "max_offload", "battery_j", "hardware.budget_j", "hardware.cpu_hz",
    "hardware.min_hz", "hardware.tx_power_w", "hardware.cycles_per_byte", "hardware.capacitance",
    "hardware.exponent", "test_samples",
)  # fmt: skip


class Workload(Section):
    """The constants of the cost model that are the same for all devices."""

    sample_bytes: Annotated[int, Field(ge=1, le=2 * MAX_SAMPLE_BYTES)]  # with its label
    model_bytes: Annotated[int, Field(ge=1, le=MAX_MODEL_BYTES)]
    upload_bytes: ByteCount
    download_bytes: ByteCount  # the whole model, and what a local rule receives
    change_bytes: ByteCount | None  # of one change of the model, if those are sent in its place
    first_change_bytes: ByteCount | None
    latency_s: Amount  # apart from the processors' handling of messages
    link: Link | None
    charges_idle: bool
    charges_downloads: bool
    epochs: Annotated[int, Field(ge=1, le=10_000)]
    steps: Annotated[int, Field(ge=0, le=10**6)] | None  # 0 if devices do not train
    batch_size: BatchSize
    edge_batch_size: BatchSize
    edge_s_per_byte: Amount
    edge_cycles_per_byte: Amount
    edge_power_w: Amount
    edge: Hardware | None  # if a profile describes it

    @property
    def edge_idle_w(self) -> float:
        return self.edge.idle_w if self.edge and self.charges_idle else 0.0

    @property
    def devices_train(self) -> bool:
        return self.steps != 0

    @property
    def passes(self) -> int:
        """How often a device processes each sample that `equations.local_samples` counts."""
        return 1 if self.steps else self.epochs

    def sending_only(self) -> Self:
        """For a round in which devices train nothing, and no model travels."""
        no_model = {"upload_bytes": 0, "download_bytes": 0, "change_bytes": None}
        return self.model_copy(update=no_model | {"steps": 0})

    def downloads(self, last_change: Array, latest_change: int) -> Array | int:
        """The bytes that each device is sent: the changes that it lacks, or the model if less."""
        if not (self.change_bytes and self.first_change_bytes):
            return self.download_bytes
        missed = (latest_change - last_change.astype(int)) * self.change_bytes
        missed += np.where(last_change == 0, self.first_change_bytes - self.change_bytes, 0)
        return self.download_bytes - self.model_bytes + np.minimum(missed, self.model_bytes)

    def cell(
        self,
        names: Array,
        known: Array,
        rate_bps: Array,
        held: Array,
        standby_j: Array | float,
        download_bytes: Array | int = 0,
    ) -> Cell:
        """`known` is a table of the devices with the `PROFILE_COLUMNS`.

        A device counts only its own work against its battery. `standby_j` is what listening and
        idling have taken, which depends on the rounds' length, and so only the server knows.
        """
        samples, steps = known["samples"].astype(int), self.steps
        battery_j = np.where(np.isnan(known["battery_j"]), np.inf, known["battery_j"])
        battery_j = np.maximum(battery_j - standby_j, 0)
        return Cell(
            names=names,
            samples=samples,
            max_offload=known["max_offload"].astype(int),
            held=held,
            rate_bps=rate_bps,
            cpu_hz=known["cpu_hz"],
            min_hz=np.minimum(known["min_hz"], known["cpu_hz"]),
            budget_j=np.minimum(known["budget_j"], battery_j),
            tx_power_w=known["tx_power_w"],
            cycles_per_sample=known["cycles_per_byte"] * (self.sample_bytes * self.passes),
            capacitance=known["capacitance"],
            sample_bytes=self.sample_bytes,
            model_bytes=self.model_bytes,
            edge_s_per_sample=self.edge_s_per_byte * (self.sample_bytes * self.epochs),
            battery_j=battery_j,
            step_samples=None if steps is None else steps * np.minimum(samples, self.batch_size),
            upload_bytes=self.upload_bytes,
            latency_s=self.latency_s,
            broadcast_bytes=download_bytes if self.charges_downloads else 0,
            edge_power_w=self.edge_power_w,
            exponent=known["exponent"],
            send_j_per_bit=self.link.send_j_per_bit if self.link else 0.0,
            downlink_ratio=self.link.down_bps / self.link.up_bps if self.link else None,
        )
