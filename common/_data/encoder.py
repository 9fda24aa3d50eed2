"""From stored samples to the spec's features, which are what is trained on and offloaded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._array import Array
from .._text.names import loose
from .source_facts import FIRST_CODE, Column, stored_cell
from .spec import Limits, Spec, Target


@dataclass(frozen=True)
class Encoder:
    dtype: str
    shift: Array | None = None
    target: Target | None = None
    limits: Limits = field(default_factory=dict)
    axis: int = 0  # of `limits`
    fill: Array | None = None  # for gaps
    # The rest is for a table.
    source: Array | None = None  # for each feature, its stored column
    category: Array | None = None  # and the cell that it marks, or NaN if it is a number
    respelt: Sequence[tuple[int, float]] = ()  # features, and another cell that each marks
    skips_words: bool = False  # rows with no label may have some among their numbers

    @classmethod
    def of(cls, spec: Spec) -> Self:
        shift = spec.spread(spec.shift) if spec.shift else None
        fill = spec.spread(spec.mean).astype(np.float32) if spec.limits else None
        return cls(spec.dtype, shift, spec.target, spec.limits, spec.scaled_axis, fill)

    @classmethod
    def of_table(cls, spec: Spec, stored: Sequence[Column], order: Sequence[int]) -> Self:
        """`order` gives the position in `stored` of each of the spec's columns."""
        source: list[int] = []
        category: list[float] = []
        respelt: list[tuple[int, float]] = []
        for position, name in zip(order, spec.columns or (), strict=True):
            values = spec.categories.get(name, ())
            if values:
                others = _other_spellings(stored[position], values)
                respelt += [(len(source) + index, cell) for index, cell in others]
            category += map(stored_cell, values) if values else [np.nan]
            source += [position] * max(len(values), 1)
        return cls(
            spec.dtype,
            shift=np.array(spec.shift) if spec.shift else None,
            target=spec.target,
            limits=spec.limits,
            source=np.array(source),
            category=np.array(category) if spec.categories else None,
            respelt=respelt,
            fill=np.array(spec.mean, dtype=np.float32),
            skips_words=spec.window is not None,
        )

    def unscaled(self) -> Self:
        """One that gives exact values in the file's own units, with NaN for a gap."""
        return replace(
            self, dtype="float64", shift=None, target=None, limits={}, fill=None, skips_words=True
        )

    def __call__(self, stored: Array) -> Array:
        cells = x = stored if self.source is None else stored.take(self.source, axis=1)
        if self.category is not None:
            x = np.where(np.isnan(self.category), cells, cells == self.category)
            for feature, cell in self.respelt:
                x[:, feature] += cells[:, feature] == cell
        if self.skips_words and self.source is not None:
            x = np.where(x >= np.float64(FIRST_CODE), np.nan, x)
        if self.limits:
            x = np.where(is_outside(x, self.limits, self.axis), np.nan, x)
        if self.shift is not None:
            x = x - self.shift
        x = x.astype(self.dtype, copy=False)
        return x if self.fill is None else np.where(np.isnan(x), self.fill, x)


def along(entries: Array, x: Array, axis: int) -> Array:
    """The entries of a sample's axis, in a shape that broadcasts over the batch x."""
    return entries.reshape(-1, *[1] * (x.ndim - 2 - axis))


def is_outside(x: Array, limits: Limits, axis: int) -> Array:
    ends = np.tile([-np.inf, np.inf], (x.shape[axis + 1], 1))
    ends[list(limits)] = np.reshape(list(limits.values()), (-1, 2))
    return (x < along(ends[:, 0], x, axis)) | (x > along(ends[:, 1], x, axis))


def _other_spellings(column: Column, categories: Sequence[str]) -> list[tuple[int, float]]:
    """The column's texts that are no category but nearly one, with that category's position."""
    known = set(map(stored_cell, categories))
    alike: dict[str, list[int]] = {}
    for index, category in enumerate(categories):
        alike.setdefault(loose(category), []).append(index)
    return [
        (alike[loose(text)][0], code)
        for code, text in column.texts.items()
        if code not in known and len(alike.get(loose(text), ())) == 1
    ]
