"""The settings of the data, the model and its training."""

import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from .fields import BatchSize, Bits, PublicData, Section, Text, UserPath

BUILT_IN_LOSSES = ("squared_error", "cross_entropy")

NO_PATH = "data.path is missing: give your file or folder as data.path=FILE"
MAX_WINDOW = 1_000_000  # rows

RowCount = Annotated[int, Field(ge=1, le=MAX_WINDOW)]
Split = Literal["random", "time", "group"]


def _one_column(label: Any) -> Any:
    if isinstance(label, list):
        raise ValueError("a sample has one label, and not several; train a model for each column")
    return label


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


class DataConfig(Section):
    name: Literal[PublicData, "auto", "idx", "csv", "npz", "image_folder"]
    root: UserPath | None = None
    path: UserPath | None = None
    test_path: UserPath | None = None
    test_share: Annotated[float, Field(gt=0, lt=1)] = 0.2
    label: Annotated[Text | None, BeforeValidator(_one_column)] = None
    ignore: list[Text] = Field(default_factory=list)
    categories: list[Text] = Field(default_factory=list)
    header: bool | None = None
    sheet: Text | None = None
    encoding: str | None = None
    channel_axis: Literal["none", -3, -2, -1, 1, 2, 3, 4] | None = None
    image_size: Annotated[int, Field(ge=1, le=4096)] = 32
    grey: bool = False
    full_depth: bool | None = None
    centre: bool = False
    validation: bool = False
    # conf/ has null. Stored settings from before this key mean classification.
    task: Literal["classification", "regression"] | None = "classification"
    missing: Annotated[list[Text], BeforeValidator(as_list)] = Field(default_factory=list)
    window: RowCount | None = None
    stride: RowCount | None = None
    horizon: RowCount | None = None
    forecast: Literal["change", "level"] = "change"
    group: Text | None = None
    split: Split | None = None
    described_in: UserPath | None = Field(default=None, alias="schema")
    offload_allow: Text | None = Field(default=None, exclude=True)  # a copy of `offload.allow`

    model_config = ConfigDict(serialize_by_alias=True)

    @property
    def is_public(self) -> bool:
        return self.name in get_args(PublicData)

    @property
    def is_absent(self) -> bool:
        """Only a server may have no data."""
        return not (self.is_public or self.path)

    @property
    def has_windows(self) -> bool:
        return bool(self.window or self.horizon)

    @property
    def split_by(self) -> Split:
        return self.split or ("time" if self.has_windows else "random")

    @property
    def is_ordered(self) -> bool:
        """Whether the order of the rows matters."""
        return self.has_windows or self.split == "time"

    @model_validator(mode="after")
    def _stride_goes_with_windows(self) -> Self:
        if self.stride and not self.has_windows:
            raise ValueError("data.stride goes with data.window, the rows that a sample has")
        return self

    @model_validator(mode="after")
    def _path_goes_with_own_data(self) -> Self:
        if self.is_public and (self.path or self.test_path):
            raise ValueError(
                f"data={self.name} does not read data.path; add experiment=own, or data=auto"
            )
        if self.test_path and not self.path:
            raise ValueError(NO_PATH)
        if self.name == "csv" and not self.label:
            raise ValueError("data=csv needs data.label, the name of the label column")
        return self


def path_implies_own(data: Any) -> Any:
    """On a device, data.path alone is enough: it replaces the default, which is a public set."""
    is_own = isinstance(data, dict) and data.get("path") and data.get("name") == "digits"
    return data | {"name": "auto"} if is_own else data


def with_offload_allow(settings: Any) -> Any:
    """Those who read the data must know `offload.allow`, whose column is no feature."""
    if isinstance(settings, dict) and all(
        isinstance(settings.get(k), dict) for k in ("data", "offload")
    ):
        return settings | {
            "data": settings["data"] | {"offload_allow": settings["offload"].get("allow")}
        }
    return settings


class PartitionConfig(Section):
    name: Literal["iid", "shards", "dirichlet", "column", "files"]
    shards: Annotated[int, Field(ge=1, le=1000)] = 2
    alpha: Annotated[float, Field(ge=0.001, le=1e6)] = 0.5
    column: Text | None = None

    @property
    def is_given(self) -> bool:
        """Whether the data comes already divided."""
        return self.name in ("column", "files")

    @model_validator(mode="after")
    def _column_is_named(self) -> Self:
        if self.name == "column" and not self.column:
            raise ValueError(
                "partition=column needs partition.column, which names each row's device"
            )
        return self


class ModelConfig(Section):
    name: Literal["logistic", "mlp", "cnn", "conv1d", "torchvision", "custom"]
    hidden: Annotated[int, Field(ge=1, le=100_000)] = 128
    arch: str = "resnet18"
    target: str | None = Field(default=None, alias="_target_")
    args: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_arguments(cls, values: Any) -> Any:
        """Beside a `_target_`, as is Hydra's custom, other keys are the class's arguments."""
        if not isinstance(values, dict) or not values.get("_target_"):
            return values
        args = {k: v for k, v in values.items() if k not in ("name", "_target_")}
        return {"name": "custom", "_target_": values["_target_"], "args": args}

    @model_serializer(mode="wrap")
    def _only_what_applies(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        if self.target:
            return {"_target_": self.target, **self.args}
        used = {"mlp": "hidden", "torchvision": "arch"}.get(self.name)
        return {key: value for key, value in dump(self).items() if key in ("name", used)}


def _names_loss(name: str) -> str:
    if name not in BUILT_IN_LOSSES and not re.fullmatch(r"\w+(\.\w+)+", name):
        raise ValueError("must be 'squared_error', 'cross_entropy', or your own module.function")
    return name


class TrainConfig(Section):
    lr: Annotated[float, Field(gt=0, le=1e6)]
    batch_size: BatchSize
    epochs: Annotated[int, Field(ge=1, le=10_000)]
    loss: Annotated[str, AfterValidator(_names_loss)]
    steps_follow_gamma: bool = False
    init_from: UserPath | None = None
    steps: Annotated[int, Field(ge=1, le=10**6)] | None = None
    optimizer: Literal["sgd", "adam"] = "sgd"
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0
    weight_decay: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    lr_decay: Annotated[float, Field(gt=0, le=1)] = 1.0
    prox_mu: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    class_weights: Literal["balanced"] | None = None

    @property
    def extras(self) -> list[str]:
        """The settings in use that make a step more than plain SGD."""
        plain = {"optimizer": "sgd", "momentum": 0, "weight_decay": 0, "prox_mu": 0}
        return [name for name, value in plain.items() if getattr(self, name) != value]

    @model_validator(mode="after")
    def _momentum_goes_with_sgd(self) -> Self:
        if self.momentum and self.optimizer == "adam":
            raise ValueError("train.momentum goes with train.optimizer=sgd; Adam has its own")
        return self

    @model_validator(mode="after")
    def _weights_go_with_built_in_loss(self) -> Self:
        if self.class_weights and self.loss not in BUILT_IN_LOSSES:
            raise ValueError(
                "train.class_weights does not go with a loss of your own; weigh the classes in it"
            )
        return self


class CompressionConfig(Section):
    name: Literal["none", "quantize", "top_k"] = "none"
    bits: Bits = 4
    share: Annotated[float, Field(gt=0, le=1)] = 0.1
    download_bits: Bits | None = None

    @model_serializer(mode="wrap")
    def _only_what_applies(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        used = ("name", {"quantize": "bits", "top_k": "share"}.get(self.name), "download_bits")
        return {key: value for key, value in dump(self).items() if key in used}
