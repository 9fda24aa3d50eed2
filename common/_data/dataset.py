"""Samples on disk, and the description of them that the server and every device agree on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from .._array import Array
from .._errors import InputError
from .._settings.schema import MAX_SAMPLE_BYTES, Section
from .._text.tables import column_keys

MAX_CLASSES = 50_000
BLOCK_BYTES = 2**22  # how much of a data set is in memory at once
CLIP = 10.0  # deviations; a column that barely moves in the test set must not swamp the rest


class Spec(Section):
    """What a sample is. A model sees clip((features - mean) / scale, -CLIP, CLIP)."""

    shape: tuple[Annotated[int, Field(ge=1)], ...]  # (features,) or (channels, height, width)
    dtype: Literal["uint8", "float32"]
    classes: Annotated[tuple[str, ...], Field(min_length=1, max_length=MAX_CLASSES)]
    columns: tuple[str, ...] | None
    mean: tuple[float, ...]  # one number, or one for each entry of the first axis
    scale: tuple[float, ...]

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if math.prod(self.shape) * np.dtype(self.dtype).itemsize > MAX_SAMPLE_BYTES:
            raise ValueError(f"a sample may have at most {MAX_SAMPLE_BYTES} bytes")
        return self

    @cached_property
    def record(self) -> np.dtype[np.void]:
        """One sample as it travels: its features in their own dtype, then its class."""
        features = np.dtype(self.dtype).newbyteorder("<")
        return np.dtype(
            [("x", features, self.shape), ("y", "u1" if len(self.classes) <= 256 else "<u2")]
        )


@dataclass(frozen=True)
class Dataset:
    """Some rows of a memory-mapped array. Only `take` reads features."""

    x: Array
    labels: Array  # positions in `classes`, for every row of x
    classes: tuple[str, ...]
    columns: tuple[str, ...] | None  # of x; `take` gives them in `column_order`
    rows: Array
    column_order: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def y(self) -> Array:
        return self.labels[self.rows]

    @property
    def block_rows(self) -> int:
        return max(1, BLOCK_BYTES // (math.prod(self.x.shape[1:]) * self.x.itemsize))

    def subset(self, positions: Array | slice) -> Self:
        return replace(self, rows=self.rows[positions])

    def take(self, positions: Array | slice) -> tuple[Array, Array]:
        rows = self.rows[positions]
        x = self.x[rows]
        return x if self.column_order is None else x[:, self.column_order], self.labels[rows]

    def blocks(self) -> list[slice]:
        return [slice(i, i + self.block_rows) for i in range(0, len(self), self.block_rows)]

    def spec(self) -> Spec:
        """Byte images are divided by 255. Anything else is standardised, by column or channel."""
        is_image = self.x.dtype == np.uint8 and self.x.ndim > 2
        mean, scale = (np.zeros(1), np.full(1, 255.0)) if is_image else self._mean_and_scale()
        return Spec(
            shape=self.x.shape[1:],
            dtype="uint8" if self.x.dtype == np.uint8 else "float32",
            classes=self.classes,
            columns=self.columns,
            mean=tuple(mean.tolist()),
            scale=tuple(scale.tolist()),
        )

    def _mean_and_scale(self) -> tuple[Array, Array]:
        axes, count = (0, *range(2, self.x.ndim)), len(self) * math.prod(self.x.shape[2:])
        mean = sum(self.take(b)[0].sum(axes, dtype=float) for b in self.blocks()) / count
        centre = np.reshape(mean, (-1, *[1] * (self.x.ndim - 2)))
        squares = sum(((self.take(b)[0] - centre) ** 2).sum(axes) for b in self.blocks())
        deviation = np.sqrt(squares / count)
        varies = deviation > 1e-7 * np.abs(mean) + 1e-30
        return np.asarray(mean), np.where(varies, deviation, np.maximum(np.abs(mean), 1))

    def aligned(self, spec: Spec, mine: str, theirs: str) -> Self:
        """The same samples with classes and columns in the spec's order, matched by name."""
        position = {name: index for index, name in enumerate(spec.classes)}
        if unknown := [name for name in self.classes if name not in position]:
            raise InputError(
                f"{mine} has the class {some(unknown)}, which {theirs} lacks; "
                f"it has {some(spec.classes)}"
            )
        order = None
        if self.columns and spec.columns:
            order = _column_order(self.columns, spec.columns, mine, theirs)
        elif self.x.shape[1:] != spec.shape:
            raise InputError(
                f"{mine} has samples of shape {self.x.shape[1:]}, but {theirs} has {spec.shape}"
            )
        if self.x.dtype != np.dtype(spec.dtype):
            raise InputError(f"{mine} has {self.x.dtype} values, but {theirs} has {spec.dtype}")
        lookup = np.array([position[name] for name in self.classes], dtype=np.uint16)
        return replace(
            self,
            labels=self.labels if self.classes == spec.classes else lookup[self.labels],
            classes=spec.classes,
            column_order=order,
        )


def _column_order(
    columns: tuple[str, ...], wanted: tuple[str, ...], mine: str, theirs: str
) -> Array | None:
    own, asked = column_keys(columns), column_keys(wanted)
    position = {key: index for index, key in enumerate(own)}
    problems = []
    if missing := [name for name, key in zip(wanted, asked, strict=True) if key not in position]:
        problems.append(f"{mine} lacks the column {some(missing)}, which {theirs} has")
    if extra := [columns[position[key]] for key in sorted(position.keys() - set(asked))]:
        problems.append(
            f"{mine} has the column {some(extra)}, which {theirs} lacks (see data.ignore)"
        )
    if problems:
        raise InputError("; ".join(problems))
    order = np.array([position[key] for key in asked])
    return None if own == asked else order


def some(names: list[str] | tuple[str, ...]) -> str:
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(repr, names[:12])) + more
