"""What travels in Flower messages: checked JSON and raw weights, never samples.

query.describe   Inquiry             ->  Description    first, if the server has no data; or nothing
query            Job, Profile, Past  ->  Profile        once, when a node appears; again with the
                                                        frozen weights, if the device lacks them
train            Instruction, model  ->  Report, model  in each round
evaluate         Limits, model       ->  Scores         after a round, with evaluate.on=devices
query.rested     nothing             ->  Profile        to a device whose battery is on reserve
query.farewell   Farewell, model     ->  nothing        to devices on a network, when the run ends
"""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from flwr import app as flower
from pydantic import Field, ValidationError, model_validator

from .._array import Array
from .._cost.cell import Cell
from .._cost.profile import PROFILE_COLUMNS, Limits, Profile
from .._cost.terms import DEVICE_TERMS, Terms
from .._cost.under_terms import require_fit, under_terms
from .._cost.workload import Workload
from .._data.logs.split import HoldOut
from .._data.spec import MAX_CLASSES, Spec, Window
from .._learning.arguments import Arguments
from .._settings.fields import (
    MAX_DEVICES,
    MAX_MODEL_BYTES,
    MAX_SAMPLES,
    Amount,
    BudgetJ,
    ByteCount,
    Checked,
    Port,
    PublicData,
    Round,
    SampleCount,
    Seed,
    Share,
    WorkCount,
    WorkFactor,
)
from .._settings.learning import (
    CompressionConfig,
    DataConfig,
    ModelConfig,
    PartitionConfig,
    TrainConfig,
)
from .._settings.privacy import PrivacyConfig

# Raise it whenever a message changes. Releases that had no such number sent "0.1.0" in its place.
PROTOCOL = "protocol 2"

DESCRIBE = "describe"
RESTED = "rested"
FAREWELL = "farewell"
REFUSED = 100  # a Flower error code of ours: the device cannot take part in this run
NOT_WELCOMED = 101  # the device has restarted or has other data, and must be sent the job again
NEEDS_FROZEN = 102  # its frozen weights differ, and it must be greeted again with the server's
NO_DOWNLOAD = 103  # it could not get the public data set, and may when it starts again
LEAST_TESTED = 10  # samples; a score on fewer would tell too much about each

# The names of the raw bytes that a message may carry.
WEIGHTS = "weights"  # the global model, or a device's encoded update
CHANGES = "changes"  # of the global model, in its place; see `_learning/downloads.py`
FROZEN = "frozen"
FOR_RULE = "rule"  # what a local rule receives, or replies
UPLINK_PROBLEM = "uplink"  # text beside a Profile, if the side channel cannot be reached
UNGROUPED = "ungrouped"  # text beside a Profile, if the device's table has no column of groups
# The server keeps these for emulated devices, since they end with the run. They cost no airtime.
RESIDUAL = "residual"  # error feedback
RULE_STATE = "rule_state"

_TEXT = "mecfl"
_BYTES = "bytes"
_MOST_INLINE_BYTES = 2**20  # more goes into an ArrayRecord, which is slower but is sent in chunks

Secret = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
Gamma = Annotated[float, Field(ge=1e-15, le=1)]
Part = TypeVar("Part", bound=Checked)


class BadMessageError(Exception):
    """A message that breaks the protocol."""


class Inquiry(Checked):
    """How the server's user wants the data read. What an owner has set comes first."""

    task: Literal["classification", "regression"] | None
    label: str | None
    group: str | None
    ignore: list[str]
    categories: list[str]
    missing: list[str]
    window: Window | None
    hold_out: HoldOut


class Emulation(Checked):
    """What a real device takes from its owner alone, and ignores if a server sends it."""

    data: DataConfig
    offload_allow: str | None
    model: ModelConfig
    host: str
    authority: str | None
    torch_device: str
    module_folders: list[str]  # which a worker of Flower's simulation may not have on its path


class OwnParts(Checked):
    """What lets a device see that it would build the same model, rule and loss as the server."""

    model: Arguments
    rule: Arguments
    built_bytes: ByteCount  # that the server's model took while it was built
    answers: Annotated[list[Annotated[float, Field(ge=-1e30, le=1e30)]], Field(max_length=100)]


class Job(Checked):
    """The run's settings, the same for all devices."""

    run_id: str = Field(pattern="^[0-9a-f]{16}$")  # a resumed run keeps it
    seed: Seed
    workload: Workload
    train: TrainConfig
    local: dict[str, Any]  # a real device compares its `_target_`, and imports only its owner's
    compression: CompressionConfig
    privacy: PrivacyConfig  # it always has `rounds`, for an owner who adds noise unasked
    privacy_work: WorkFactor | None
    reports_loss: bool  # the selection needs it
    spec: Spec
    skips_unknown: bool  # classes and columns, as the spec was made without this device's data
    hold_out: HoldOut | None  # if the devices test
    model: ModelConfig
    own_parts: OwnParts | None  # for real devices
    layout: str  # a digest of the weights' names and shapes
    weights: Annotated[int, Field(ge=1, le=MAX_MODEL_BYTES // 4)]  # how many travel in a round
    frozen: str = Field(pattern="^[0-9a-f]{64}$")  # the SHA-256 of the others
    public_data: PublicData | None  # for a device that has no data of its own
    partition: PartitionConfig
    quotas: list[tuple[SampleCount, Annotated[int, Field(ge=1, le=MAX_DEVICES)]]]  # runs of equals
    max_exposure: Share | None
    reuse: bool
    pace: bool
    offload_port: Port
    emulation: Emulation | None

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Self:
        workload, train = self.workload, self.train
        has_same_passes = (workload.batch_size, workload.epochs) == (train.batch_size, train.epochs)
        if workload.steps not in (0, train.steps) or not has_same_passes:
            raise ValueError("its workload is not that of its training")
        if not self.spec.is_coherent:
            raise ValueError("its columns, scaling or input do not fit its samples' shape")
        if sum(devices for _, devices in self.quotas) > MAX_DEVICES:
            raise ValueError(f"it has more than {MAX_DEVICES:,} devices")
        if self.privacy.rounds is None:
            raise ValueError("it has no privacy.rounds")
        return self


class Past(Checked):
    """What the server knows of a device that has been in the run, in case it has restarted."""

    profile: Profile
    missed: Round = 0  # the round whose deadline it has just missed
    # For an emulated device of a resumed run, which sends again what the edge held.
    offloads: list[tuple[Round, SampleCount]] = Field(default_factory=list)  # (round, offloaded)
    held: SampleCount = 0
    ticket: Secret | None = None


class Instruction(Checked):
    """One device's terms for one round, with its ticket for the side channel."""

    round: Round
    trains: bool = True  # or else it only sends samples, and is given no model
    last_change: Round = 0  # of the model, that the device is known to have
    latest_change: Round = 0
    download_bytes: ByteCount = 0
    ticket: Secret | None = None  # None if the edge does not wait for it
    processed: WorkCount = 0  # of its present data; with steps it goes on from there
    accepted_round: Round = 0  # see `client/_rule_state.py`
    rate_bps: Annotated[float, Field(ge=1e-6, le=1e15)]
    max_offload: SampleCount
    held: SampleCount  # samples that the edge has kept, and that need not be sent
    slowdown: Annotated[float, Field(ge=1, le=1e6)] = 1.0  # an emulated straggler's
    budget_j: BudgetJ  # less than its own, if a test needs some of that
    standby_j: Amount  # see `Workload.cell`
    limits: Limits | None = None
    timeout_s: Amount | None = None
    window_s: Amount = 0.0  # when all offloads should have ended, which frees the band
    edge_s_per_sample: Amount
    terms: dict[str, Annotated[float, Field(ge=-1e60, le=1e60)]]  # its part of `Terms`

    @model_validator(mode="after")
    def _terms_are_in_range(self) -> Self:
        if not {"offload_share", "upload_share"} <= self.terms.keys() <= DEVICE_TERMS.keys():
            raise ValueError("it has other terms than this device knows")
        for name, value in self.terms.items():
            if not DEVICE_TERMS[name][0] <= value <= DEVICE_TERMS[name][1]:
                raise ValueError(f"its {name} is out of range")
        if not self.trains and self.terms.keys() & {"steps", "bits"}:
            raise ValueError("it has steps or bits, but no model to train")
        return self

    def cell_of(self, me: Profile, workload: Workload) -> Cell:
        """The equations take a cell, so a device makes one with itself alone in it."""
        known = PROFILE_COLUMNS.table([me.within(self.limits)])
        rate_bps, held = np.array([self.rate_bps]), np.array([self.held])
        cell = workload.cell(np.array([me.name]), known, rate_bps, held, self.standby_j)
        cell = replace(
            cell,
            max_offload=np.minimum(cell.max_offload, self.max_offload),
            budget_j=np.minimum(cell.budget_j, self.budget_j),
            edge_s_per_sample=self.edge_s_per_sample,
        )
        try:
            require_fit(cell, terms := self.as_terms())
        except ValueError as error:
            raise BadMessageError(f"the server's terms do not fit the run: {error}") from None
        return under_terms(cell, terms)

    def as_terms(self) -> Terms:
        """For a cell with this device alone in it."""
        given = Terms(**self.terms)  # type: ignore[arg-type]
        arrays: dict[str, Any] = {name: np.array([getattr(given, name)]) for name in DEVICE_TERMS}
        return Terms(**arrays)


class Report(Checked):
    round: Round
    status: Literal["ok", "no_energy", "empty_battery", "low_battery", "privacy_spent"]
    offloaded: SampleCount = 0
    skipped: WorkCount = 0
    loss: Annotated[float, Field(ge=0, le=1e30)] | None = None  # the root mean square over samples
    gamma: Gamma | None = None
    measured_j: Annotated[float, Field(ge=0, le=1e12)] | None = None
    measured_s: Annotated[float, Field(ge=0, le=1e12)] | None = None
    uplink_problem: Annotated[str, Field(max_length=600)] | None = None  # so it offloaded nothing
    spent_before_j: Amount = 0.0  # `Profile.spent_j` when the round began
    profile: Profile | None = None  # None if the round has changed nothing in it


_Class = Annotated[int, Field(ge=0, lt=MAX_CLASSES)]
Mean = Annotated[float, Field(ge=0, le=1e80)]


class Scores(Checked):
    """Of the model on a device's own test samples, as means that can be pooled."""

    test_samples: Annotated[int, Field(ge=LEAST_TESTED, le=MAX_SAMPLES)]
    loss: Annotated[float, Field(ge=-1e30, le=1e30)]
    accuracy: Share | None = None
    last_value_accuracy: Share | None = None
    # The classes that the model gave, the commonest first, and the accuracy of always giving that.
    answers: Annotated[list[_Class], Field(max_length=MAX_CLASSES)] = Field(default_factory=list)
    constant_accuracy: Share | None = None
    # Under regression. Those with a prefix are of always answering the mean, or the last value.
    label_mean: Annotated[float, Field(ge=-1e39, le=1e39)] | None = None
    label_deviation: Mean | None = None
    mae: Mean | None = None
    rmse: Mean | None = None
    mean_mae: Mean | None = None
    mean_rmse: Mean | None = None
    last_value_mae: Mean | None = None
    last_value_rmse: Mean | None = None
    # A forecast's, on the rows that the device holds out of its training rows.
    check_mae: Mean | None = None
    check_last_value_mae: Mean | None = None


class Farewell(Checked):
    run_id: str
    succeeded: bool


def pack(*parts: Checked, **raw: str | bytes | flower.ArrayRecord) -> flower.RecordDict:
    """`raw` takes bytes, and also JSON or records that are made once for many messages."""
    small: dict[str, Any] = {type(part).__name__: part.model_dump_json() for part in parts}
    records: dict[str, Any] = {}
    for name, value in raw.items():
        if isinstance(value, bytes) and len(value) > _MOST_INLINE_BYTES:
            value = as_record(value)
        (records if isinstance(value, flower.ArrayRecord) else small)[name] = value
    return flower.RecordDict({_TEXT: flower.ConfigRecord({"version": PROTOCOL, **small})} | records)


def as_bytes(vector: Array) -> bytes:
    """A vector travels as little-endian float32, with no header that would have to be trusted."""
    return vector.astype("<f4", copy=False).tobytes()


def as_record(content: bytes) -> flower.ArrayRecord:
    return flower.ArrayRecord({_BYTES: flower.Array("uint8", (len(content),), "raw", content)})


def text(content: flower.RecordDict, key: str) -> str:
    if (value := text_in(content, key)) is None:
        raise BadMessageError(f"it has no {key}")
    return value


def text_in(content: flower.RecordDict, key: str) -> str | None:
    record = content.get(_TEXT)
    value = record.get(key) if isinstance(record, flower.ConfigRecord) else None
    return value if isinstance(value, str) else None


def parse(kind: type[Part], json: str) -> Part:
    try:
        return kind.model_validate_json(json)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, (kind.__name__, *first["loc"])))
        raise BadMessageError(f"{where}: {first['msg']}") from None


def unpack(kind: type[Part], content: flower.RecordDict) -> Part:
    return parse(kind, text(content, kind.__name__))


def raw_in(content: flower.RecordDict) -> dict[str, bytes]:
    """The raw bytes that a message carries, by name."""
    inline = content.get(_TEXT)
    items = inline.items() if isinstance(inline, flower.ConfigRecord) else ()
    raw = {name: value for name, value in items if isinstance(value, bytes)}
    for name, record in content.items():
        if isinstance(record, flower.ArrayRecord) and _BYTES in record:
            raw[name] = record[_BYTES].data
    return raw
