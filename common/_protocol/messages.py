"""What travels in Flower messages: checked JSON and one vector of weights, never samples.

query            Job, Assignment     ->  Profile        once, when a node appears; again with the
                                                        frozen weights, if the device lacks them
train            Instruction, model  ->  Report, model  in each round
query.rested     nothing             ->  Profile        to a device whose battery is on reserve
query.farewell   Farewell            ->  nothing        to devices on a network, when the run ends
"""

import math
from dataclasses import fields
from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from flwr import app as flower
from pydantic import Field, ValidationError

from ... import __version__
from .._array import Array
from .._cost.profile import Hardware, Profile, Workload
from .._cost.terms import TermArrays
from .._data.spec import Spec
from .._settings.schema import (
    MAX_DEVICES,
    DataConfig,
    ModelConfig,
    Name,
    PartitionConfig,
    Port,
    PublicData,
    SampleCount,
    Section,
    Share,
    TrainConfig,
)

RESTED = "rested"
FAREWELL = "farewell"
TICKET_KEY = "mecfl-ticket"
REFUSED = 100  # a Flower error code of ours: the device cannot take part in this run
NOT_WELCOMED = 101  # the device has restarted, and must be sent the job again
NEEDS_FROZEN = 102  # its frozen weights differ, and it must be greeted again with the server's

_TEXT = "mecfl"
_WEIGHTS = "weights"
_FROZEN = "frozen"
_NPY_HEADER_BYTES = 128

Part = TypeVar("Part", bound=Section)


class BadMessageError(Exception):
    """A message that breaks the protocol."""


class Emulation(Section):
    """What a real device takes from its owner alone, and ignores if a server sends it."""

    data: DataConfig
    model: ModelConfig
    host: str
    authority: str | None
    torch_device: str


class Job(Section):
    """The run's settings, the same for all devices."""

    seed: int
    workload: Workload
    train: TrainConfig
    spec: Spec
    model: ModelConfig
    layout: str  # a digest of the weights' names and shapes
    weights: int  # how many travel in a round
    frozen: str = Field(pattern="^[0-9a-f]{64}$")  # the SHA-256 of the others
    public_data: PublicData | None  # for a device that has no data of its own
    partition: PartitionConfig
    quotas: list[tuple[SampleCount, Annotated[int, Field(ge=1, le=MAX_DEVICES)]]]  # runs of equals
    max_exposure: Share | None
    reuse: bool
    pace: bool
    offload_port: Port
    emulation: Emulation | None


class Assignment(Section):
    """A device's row in the cell. It uses the row's values unless it has its own."""

    name: Name
    index: Annotated[int, Field(ge=0)]  # of its row; past the end for a newcomer
    samples: SampleCount
    hardware: Hardware
    past: list[tuple[int, int]]  # (round, offloaded), for an emulated device of a resumed run


class Instruction(Section):
    """One device's terms for one round, with its ticket for the side channel."""

    round: int
    ticket: str
    rate_bps: Annotated[float, Field(gt=0)]
    max_offload: SampleCount
    held: SampleCount  # samples that cost no airtime
    stored: SampleCount  # samples that need not be sent; fewer only after an emulated resume
    slowdown: float  # an emulated straggler's
    timeout_s: float | None
    edge_s_per_sample: float
    offload_share: Share
    upload_share: Share
    delta: Share
    gamma: Annotated[float, Field(gt=0, le=1)] | None
    others_load_s: float | None
    deadline_s: float | None

    @classmethod
    def of(cls, terms: TermArrays, index: int, **others: object) -> Self:
        own = {f.name: float(getattr(terms, f.name)[index]) for f in fields(TermArrays)}
        given = {name: None if math.isnan(value) else value for name, value in own.items()}
        return cls.model_validate(others | given)

    def terms(self) -> TermArrays:
        terms = [getattr(self, field.name) for field in fields(TermArrays)]
        return TermArrays(*np.array(terms, dtype=float)[:, None])


class Report(Section):
    round: int
    status: Literal["ok", "no_energy", "low_battery"]
    offloaded: SampleCount = 0
    skipped: SampleCount = 0
    gamma: Annotated[float, Field(ge=1e-15, le=1)] | None = None
    measured_j: Annotated[float, Field(ge=0, le=1e12)] | None = None
    measured_s: Annotated[float, Field(ge=0, le=1e12)] | None = None
    profile: Profile


class Farewell(Section):
    succeeded: bool


def pack(
    *parts: Section, model: flower.ArrayRecord | None = None, **encoded: str
) -> flower.RecordDict:
    """`encoded` takes parts that are JSON already, so that many messages can share one string."""
    texts = {type(part).__name__: part.model_dump_json() for part in parts} | encoded
    content = flower.RecordDict({_TEXT: flower.ConfigRecord({"version": __version__, **texts})})
    if model is not None:
        content[_WEIGHTS] = model
    return content


def attach_frozen(content: flower.RecordDict, frozen: bytes) -> None:
    array = flower.Array("uint8", (len(frozen),), "raw", frozen)
    content[_FROZEN] = flower.ArrayRecord({_FROZEN: array})


def frozen_in(content: flower.RecordDict) -> bytes | None:
    array = content.array_records.get(_FROZEN, flower.ArrayRecord()).get(_FROZEN)
    return array.data if array else None


def as_record(weights: Array) -> flower.ArrayRecord:
    return flower.ArrayRecord({_WEIGHTS: flower.Array(weights)})


def text(content: flower.RecordDict, key: str) -> str:
    value = content.config_records.get(_TEXT, flower.ConfigRecord()).get(key)
    if not isinstance(value, str):
        raise BadMessageError(f"it has no {key}")
    return value


def parse(kind: type[Part], json: str) -> Part:
    try:
        return kind.model_validate_json(json)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, (kind.__name__, *first["loc"])))
        raise BadMessageError(f"{where}: {first['msg']}") from None


def unpack(kind: type[Part], content: flower.RecordDict) -> Part:
    return parse(kind, text(content, kind.__name__))


def weights_in(content: flower.RecordDict, count: int) -> Array:
    return from_record(content.array_records.get(_WEIGHTS, flower.ArrayRecord()), count)


def from_record(record: flower.ArrayRecord, count: int) -> Array:
    """The vector, read without trusting the sender's description of it."""
    array = record.get(_WEIGHTS)
    if array is None:
        raise BadMessageError("it has no weights")
    header = f"{{'descr': '<f4', 'fortran_order': False, 'shape': ({count},), }}".encode()
    size = _NPY_HEADER_BYTES + 4 * count
    if header not in array.data[:_NPY_HEADER_BYTES] or len(array.data) != size:
        raise BadMessageError(f"its weights are not {count} float32 values")
    return np.frombuffer(array.data, "<f4", offset=_NPY_HEADER_BYTES)
