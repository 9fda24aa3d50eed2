"""What all settings are made of: checked base classes, limits, and types with their ranges."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from .._errors import InputError

MAX_DEVICES = 100_000
MAX_SAMPLES = 100_000_000  # on one device
MAX_SAMPLE_BYTES = 64 * 2**20
MAX_MODEL_BYTES = 2 * 2**30
EDITION = 2  # of the catalogue's constants
LEAST_HZ = 1e6
USUAL_TX_POWER_W = 0.2  # at which a link has its rate
NO_BUDGET_J = 1e9  # the largest, which never binds
# A real device holds its own estimates to these too.
TAU_RANGE = (0.001, 1e12)
PSI_RANGE = (1e-40, 1e-15)
LINK_RANGE = (1e3, 1e12)

Schema = TypeVar("Schema", bound=BaseModel)


class Checked(BaseModel):
    """Immutable, with no unknown key, no NaN and no infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Section(Checked):
    """Settings that a person writes. There `true` must not pass for the number 1."""

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_flag_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool):
            kinds = _kinds(cls.model_fields[info.field_name or ""].annotation)
            if bool not in kinds and (int in kinds or float in kinds):
                raise ValueError("must be a number")
        return value


def validate(schema: type[Schema], values: Any, prefix: str = "") -> Schema:
    """`values` as a `schema`, or an error that names the first wrong key."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        parts = [str(part) for part in first["loc"] if "[" not in str(part)]
        key = prefix + re.sub(r"\.[01]$", "", ".".join(parts))
        rule = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if first["type"] == "missing":
            raise InputError(f"{key} is missing") from None
        if first["type"] == "extra_forbidden":
            raise InputError(f"{key} is not a setting; remove it or fix its spelling") from None
        if isinstance(first["input"], dict):
            raise InputError(f"{key}: {rule}" if key not in rule else rule) from None
        shown = "null" if first["input"] is None else str(first["input"])[:60]
        shown = shown if shown.isprintable() else repr(shown)
        raise InputError(f"{key}={shown}: {rule}") from None


def flat(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted key."""
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _kinds(annotation: Any) -> list[Any]:
    """A type, and all that it is made of, as in `Annotated[float, ...] | None`."""
    return [annotation, *(kind for part in get_args(annotation) for kind in _kinds(part))]


def user_path(path: Path) -> Path:
    """Absolute, because Flower's processes and a later rerun have other working folders."""
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111  (Path's fails on ~typo)


def _printable(name: str) -> str:
    if not name.isprintable():
        raise ValueError("must have no line breaks or control characters")
    return name


def _as_text(value: Any) -> Any:
    """YAML reads a name or a folder such as 2026 as a number."""
    return str(value) if type(value) in (int, float) or isinstance(value, Path) else value


def _as_choice(choice: str) -> str:
    """A bare word is the name of a catalogue's entry. Anything else is a path."""
    return choice if choice.isalnum() or choice.isidentifier() else str(user_path(Path(choice)))


def as_range(value: Any) -> Any:
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2 or any(type(end) not in (int, float) for end in ends) or ends[0] > ends[1]:
        raise ValueError("must be a number, or [low, high] for a uniform draw")
    return ends


PublicData = Literal["digits", "mnist", "fashion_mnist", "cifar10"]
WorkFactor = Annotated[float, Field(ge=1e-9, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Port = Annotated[int, Field(ge=1, le=65535)]
GainDb = Annotated[float, Field(ge=-300, le=0)]
CpuGhz = Annotated[float, Field(ge=0.001, le=1000)]
CpuHz = Annotated[float, Field(ge=LEAST_HZ, le=1e18)]
BudgetJ = Annotated[float, Field(ge=0, le=NO_BUDGET_J)]
BatteryJ = Annotated[float, Field(ge=0, le=1e15)]
PowerW = Annotated[float, Field(ge=1e-6, le=1000)]
CyclesPerByte = Annotated[float, Field(ge=TAU_RANGE[0], le=TAU_RANGE[1])]
Capacitance = Annotated[float, Field(ge=PSI_RANGE[0], le=PSI_RANGE[1])]
LinkBps = Annotated[float, Field(ge=LINK_RANGE[0], le=LINK_RANGE[1])]
SampleCount = Annotated[int, Field(ge=0, le=MAX_SAMPLES)]
BatchSize = Annotated[int, Field(ge=1, le=10**15)]
Round = Annotated[int, Field(ge=0, le=1_000_000)]  # 0 stands for none
ByteCount = Annotated[int, Field(ge=0, le=10**15)]
Amount = Annotated[float, Field(ge=0, le=1e60)]  # of seconds, joules or cycles that are worked out
Exponent = Annotated[float, Field(gt=1, le=4)]
Threads = Annotated[int, Field(ge=1, le=1024)]
IdleW = Annotated[float, Field(ge=0, le=10_000)]
Seconds = Annotated[float, Field(ge=0, le=1000)]
DistanceM = Annotated[float, Field(ge=1, le=100_000)]
Text = Annotated[str, BeforeValidator(_as_text)]
Name = Annotated[Text, Field(min_length=1, max_length=64), AfterValidator(_printable)]
UserPath = Annotated[Path, BeforeValidator(_as_text), AfterValidator(user_path)]
Choice = Annotated[Text, Field(min_length=1), AfterValidator(_as_choice)]
Bits = Annotated[int, Field(ge=2, le=16)]  # for each weight
WorkCount = Annotated[int, Field(ge=0, le=10**18)]


class StepWork(Section):
    """The work of training on one batch: feeding it, both passes, and moving the weights.

    A multiplication and an addition count as two operations.

    Attributes:
        convolution: Operations of dense convolutions.
        matrix: Operations of matrix products, those of attention and recurrent layers included.
        grouped_convolution: Operations of grouped and depthwise convolutions.
        values: Values written, by every operator that is not a view.
        calls: Calls of torch's operators, views included.
    """

    convolution: WorkCount
    matrix: WorkCount
    grouped_convolution: WorkCount
    values: WorkCount
    calls: WorkCount

    @property
    def arithmetic(self) -> int:
        return self.convolution + self.matrix + self.grouped_convolution
