"""What a sample is, and how it becomes a model's input. Server and devices share one spec."""

import math
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from .._array import Array
from .._settings.fields import MAX_SAMPLE_BYTES, Section, Share
from .._settings.learning import MAX_WINDOW, DataConfig, RowCount
from .._text.names import column_keys

MAX_CLASSES = 50_000
CLIP = 10.0  # deviations; a column that barely moves in the test set must not swamp the rest
TARGET_CLIP = 50.0  # wider, since a model should still learn from the real tail of a measurement

_Value = Annotated[float, Field(ge=-1e45, le=1e45)]  # a few times the largest float32
_Scale = Annotated[float, Field(gt=0, le=1e45)]
_Size = Annotated[int, Field(ge=1, le=MAX_SAMPLE_BYTES)]
_Axis = Annotated[int, Field(ge=0, le=64)]
Limits = dict[Annotated[int, Field(ge=0, le=MAX_SAMPLE_BYTES)], tuple[_Value, _Value]]


class Window(Section):
    """A sample is `rows` rows in a row. Its label is that of the row `horizon` after the last."""

    rows: RowCount
    stride: RowCount
    horizon: Annotated[int, Field(ge=0, le=MAX_WINDOW)]

    @classmethod
    def of(cls, config: DataConfig) -> Self | None:
        if not config.has_windows:
            return None
        rows = config.window or 1
        return cls(rows=rows, stride=config.stride or rows, horizon=config.horizon or 0)

    @property
    def span(self) -> int:
        """The rows from a window's first to its label's."""
        return self.rows + self.horizon

    def rows_for(self, windows: int) -> int:
        return (windows - 1) * self.stride + self.span if windows else 0


class Change(Section):
    """A forecast learns how far the label moves from its last value, and not the label itself.

    The label's feature then holds its change from each row to the next, and in the last row its
    value. A gap in any feature takes the reading before it in the window, or else the next one.
    """

    feature: Annotated[int, Field(ge=0, le=MAX_SAMPLE_BYTES)]
    step: _Scale  # the usual size of its change in one row
    scale: _Scale  # and over the horizon


class Target(Section):
    """Under regression, a model learns (label - mean) / scale, or its `change` by that's scale."""

    mean: _Value
    scale: _Scale
    change: Change | None = None

    @property
    def origin(self) -> float:
        """What an output of 0 stands for."""
        return 0.0 if self.change else self.mean

    @property
    def unit(self) -> float:
        return self.change.scale if self.change else self.scale

    def scaled(self, values: Array) -> Array:
        scaled = np.clip((values - self.origin) / self.unit, -TARGET_CLIP, TARGET_CLIP)
        return scaled.astype(np.float32)


class Spec(Section):
    """A model sees clip((features - mean) / scale, -CLIP, CLIP), unless it `takes_integers`."""

    # (features,), (features, rows of a window) or (channels, height, width)
    shape: tuple[_Size, ...]
    dtype: Literal["uint8", "float32", "int32"]
    classes: Annotated[tuple[str, ...], Field(max_length=MAX_CLASSES)]  # none under regression
    columns: tuple[str, ...] | None
    mean: tuple[_Value, ...]  # one, or one for each entry of `scaled_axis`, or for each value
    scale: tuple[_Value, ...]
    scaled_axis: _Axis = 0
    shift: tuple[_Value, ...] = ()  # subtracted first, where float32 would lose the differences
    # For some entries of `scaled_axis`, the range outside which a value counts as a gap.
    limits: Limits = Field(default_factory=dict)
    # Such a column gives one feature for each of its values: 1 where the cell has it, or else 0.
    categories: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    left_out: tuple[str, ...] = ()  # columns that a device's table may have, and that are not used
    label: str | None = None  # a table's column
    group: str | None = None  # likewise
    missing: tuple[str, ...] = ()  # values that stand for a gap
    window: Window | None = None
    target: Target | None = None
    shares: tuple[Share, ...] = ()  # of the classes in the data, if they are known

    # For a user's model that needs another form. The axes are permuted, and then reshaped.
    input_axes: tuple[_Axis, ...] | None = None
    input_shape: tuple[_Size, ...] | None = None
    takes_integers: bool = False

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if math.prod(self.shape) * np.dtype(self.dtype).itemsize > MAX_SAMPLE_BYTES:
            raise ValueError(f"a sample may have at most {MAX_SAMPLE_BYTES} bytes")
        if bool(self.classes) == bool(self.target):
            raise ValueError("it must have either classes or a target")
        if self.window and not (self.columns and self.shape[1:] == (self.window.rows,)):
            raise ValueError("its windows do not fit its shape")
        if self.change and not (self.window and self.window.horizon and self._has_past_labels()):
            raise ValueError("it learns a change, but is no forecast from the label's past")
        return self

    def _has_past_labels(self) -> bool:
        assert self.change
        column = self.feature_columns[self.change.feature : self.change.feature + 1]
        return column_keys(column) == column_keys([self.label or ""]) and not self.takes_integers

    @property
    def change(self) -> Change | None:
        return self.target.change if self.target else None

    @property
    def is_coherent(self) -> bool:
        """Whether its columns, its scaling and the form of its input all fit its shape."""
        shape, values = self.shape, math.prod(self.shape)
        entries = shape[self.scaled_axis] if self.scaled_axis < len(shape) else 0
        lengths = {len(self.mean), len(self.scale), len(self.shift) or 1}
        row = shape[:-1] if self.window else shape
        return (
            lengths <= {1, entries, values} - {0}
            and all(entry < entries for entry in self.limits)
            and (self.columns is None or row == (len(self.feature_columns),))
            and (self.input_axes is None or sorted(self.input_axes) == list(range(len(shape))))
            and (self.input_shape is None or math.prod(self.input_shape) == values)
            and len(self.shares) in (0, len(self.classes))
        )

    @property
    def task(self) -> Literal["classification", "regression"]:
        return "regression" if self.target else "classification"

    @property
    def feature_columns(self) -> list[str]:
        """For each feature of a table, the column that it comes from."""
        return [name for name in self.columns or () for _ in self.categories.get(name) or [name]]

    @cached_property
    def record(self) -> np.dtype[np.void]:
        """One sample as it travels: its features in their own dtype, then its class or target."""
        features = np.dtype(self.dtype).newbyteorder("<")
        label = "<f4" if self.target else "u1" if len(self.classes) <= 256 else "<u2"
        return np.dtype([("x", features, self.shape), ("y", label)])

    def label_fault(self, records: Array) -> str | None:
        """What is wrong with the labels of samples that have travelled, if anything."""
        if self.target and not (np.abs(records["y"]) <= TARGET_CLIP).all():
            return "a target is NaN, or further out than a scaled one can be"
        if self.classes and (records["y"] >= len(self.classes)).any():
            return f"a label is not one of the {len(self.classes)} classes"
        return None

    def changed(self, **fields: object) -> Self:
        """Unlike `model_copy`, this leaves no stale `record` behind."""
        return self.model_validate(self.model_dump() | fields)

    def scaling(self) -> tuple[Array, Array]:
        """What is subtracted from a batch's features, and what they are then divided by."""
        mean, scale = self.spread(self.mean), self.spread(self.scale)
        if change := self.change:
            mean, scale = (np.broadcast_to(one, self.shape).astype(float) for one in (mean, scale))
            mean[change.feature, :-1], scale[change.feature, :-1] = 0, change.step
        return mean, scale

    def spread(self, values: tuple[float, ...]) -> Array:
        """`mean`, `scale` or `shift`, in a shape that broadcasts over a batch."""
        if len(values) == math.prod(self.shape):
            return np.reshape(values, self.shape)
        return np.reshape(values, (-1, *[1] * (len(self.shape) - 1 - self.scaled_axis)))
