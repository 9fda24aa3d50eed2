"""Samples on disk."""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from .._array import Array
from .encoder import Encoder
from .source_facts import About

BLOCK_BYTES = 2**22  # how much of a data set is in memory at once
NO_LABEL = 2**16 - 1  # in place of a class


class Samples(Protocol):
    """What can be trained on: the rows of a `Dataset`, or `Windows` over them."""

    def __len__(self) -> int: ...

    @property
    def y(self) -> Array:
        """Each sample's class or, under regression, its label in the file's own units."""

    @property
    def label_rows(self) -> Array:
        """The row of the file that has each sample's label."""

    @property
    def block_rows(self) -> int:
        """How many samples to take at once."""

    def subset(self, positions: Array | slice) -> Self: ...

    def take(self, positions: Array | slice) -> tuple[Array, Array]:
        """Features, and classes or scaled targets."""


def blocks(data: Samples) -> list[slice]:
    return [slice(i, i + data.block_rows) for i in range(0, len(data), data.block_rows)]


@dataclass(frozen=True)
class Dataset:
    """Some `rows` of a memory-mapped array. The other arrays have an entry for every row of x."""

    x: Array
    labels: Array  # positions in `classes`; under regression, numbers with NaN for a gap
    classes: tuple[str, ...]
    columns: tuple[str, ...] | None  # of x, which may have the label's cells after them
    rows: Array
    about: About = field(default_factory=About)
    encoder: Encoder | None = None  # set by `aligned`
    owners: Array | None = None  # in data that comes divided, positions in `owner_names`
    owner_names: tuple[str, ...] = ()
    groups: Array | None = None  # positions in `group_names`
    group_names: tuple[str, ...] = ()
    as_bytes: Array | None = None  # of images that are stored at full depth, their 8-bit form
    values: Array | None = None  # the labels as a table's cells are stored
    times: Array | None = None  # in seconds, with dates read month, day and year first
    places: Array | None = None  # set by `in_order`: a row's place is 1 after the one it follows
    allowed: Array | None = None  # whether `offload.allow` lets it leave, if the source says
    gap_codes: tuple[float, ...] = ()  # cells that stand for a gap

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def y(self) -> Array:
        return self.labels[self.rows]

    @property
    def label_rows(self) -> Array:
        return self.rows

    @property
    def block_rows(self) -> int:
        source = self.encoder.source if self.encoder else None
        values = math.prod(self.x.shape[1:]) if source is None else len(source)
        return max(1, BLOCK_BYTES // (values * (1 if self.x.dtype == np.uint8 else 4)))

    def subset(self, positions: Array | slice) -> Self:
        return replace(self, rows=self.rows[positions])

    def take(self, positions: Array | slice) -> tuple[Array, Array]:
        rows = self.rows[positions]
        return self.features(rows), self.targets(rows)

    def cells(self, rows: Array | slice) -> Array:
        x = self.x[rows]
        return np.where(np.isin(x, self.gap_codes), np.nan, x) if self.gap_codes else x

    def features(self, rows: Array) -> Array:
        return self.encoder(self.cells(rows)) if self.encoder else self.cells(rows)

    def targets(self, rows: Array) -> Array:
        target = self.encoder.target if self.encoder else None
        return target.scaled(self.labels[rows]) if target else self.labels[rows]

    def has_label(self, rows: Array | slice) -> Array:
        labels = self.labels[rows]
        return ~np.isnan(labels) if labels.dtype.kind == "f" else labels != NO_LABEL

    def unscaled(self) -> Self:
        """The same rows in the file's own units, with NaN for a gap."""
        return replace(self, encoder=self.encoder and self.encoder.unscaled())

    def spread_out(self, most_values: int) -> Self:
        """Evenly spaced rows, with no more than about that many values."""
        most_rows = max(self.block_rows * most_values * 4 // BLOCK_BYTES, 1)
        return self.subset(slice(None, None, len(self) // most_rows + 1))

    def origins(self, rows: Array) -> tuple[Array, Array]:
        """For each row, its file's name in a folder or else "", and its number there from 1."""
        starts = self.about.starts or {"": 0}
        firsts = np.array(list(starts.values()))
        file = np.searchsorted(firsts, rows, side="right") - 1
        return np.array(list(starts), dtype=object)[file], rows - firsts[file] + 1
