"""Samples on disk."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._array import Array
from .about import About
from .spec import Encoder

BLOCK_BYTES = 2**22  # how much of a data set is in memory at once


@dataclass(frozen=True)
class Dataset:
    """Some rows of a memory-mapped array. Only `take` reads features."""

    x: Array
    labels: Array  # positions in `classes`, for every row of x
    classes: tuple[str, ...]
    columns: tuple[str, ...] | None  # of x
    rows: Array
    about: About = field(default_factory=About)
    encoder: Encoder | None = None  # set by `aligned`
    owners: Array | None = None  # in data that comes divided, positions in `owner_names`
    owner_names: tuple[str, ...] = ()
    as_bytes: Array | None = None  # of images that are stored at full depth, their 8-bit form

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def y(self) -> Array:
        return self.labels[self.rows]

    @property
    def block_rows(self) -> int:
        source = self.encoder.source if self.encoder else None
        values = math.prod(self.x.shape[1:]) if source is None else len(source)
        return max(1, BLOCK_BYTES // (values * (1 if self.x.dtype == np.uint8 else 4)))

    def subset(self, positions: Array | slice) -> Self:
        return replace(self, rows=self.rows[positions])

    def take(self, positions: Array | slice) -> tuple[Array, Array]:
        rows = self.rows[positions]
        x = self.x[rows]
        return self.encoder(x) if self.encoder else x, self.labels[rows]

    def blocks(self) -> list[slice]:
        return [slice(i, i + self.block_rows) for i in range(0, len(self), self.block_rows)]
