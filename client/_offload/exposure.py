"""Which samples leave a device, under its cap."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...common._array import Array
from ...common._seeds import generator

if TYPE_CHECKING:
    from ...common._data.logs.windows import Windows

_WINDOW_BYTES = 2**24  # that a device may offload, however small its log is


def max_offload(samples: int, *max_exposures: float | None) -> int:
    """The lowest of the caps that are set, in whole samples, rounded down."""
    max_exposure = min((cap for cap in max_exposures if cap is not None), default=1.0)
    count = math.floor(samples * max_exposure + 1e-6)  # 0.29 * 100 is a hair under 29
    return count if count == 0 or count / samples <= max_exposure else count - 1


def choose(
    exposed: Array,
    count: int,
    cap: int,
    seed: int,
    name: str,
    round_: int,
    reuse: bool,
    allowed: Array | None = None,
) -> Array:
    """The positions of `count` <= `cap` samples to leave to the edge this round.

    `exposed` marks those that have ever left. Samples are taken in a seeded order, skipping new
    ones once the cap is reached. With `reuse` the order is the same in every round, so a longer
    choice starts with each shorter one, and the edge needs only the rest. Only those that
    are `allowed` are ever taken.
    """
    if count == 0:
        return np.zeros(0, dtype=int)
    order = generator(seed, "offload", name, 0 if reuse else round_).permutation(len(exposed))
    if allowed is not None:
        order = order[allowed[order]]
    is_new = ~exposed[order]
    fits = ~is_new | (np.cumsum(is_new) <= cap - np.count_nonzero(exposed))
    return order[fits][:count]


@dataclass(frozen=True)
class Cap:
    """The share of a device's rows that may ever leave. Each sample is one row.

    A `record` is a mask of the rows that have ever left. A real device's has every row of its
    file, so no way of cutting or splitting that file lets more of it leave.
    """

    share: float
    seed: int = 0  # with the name, it decides which samples go
    name: str = ""
    # In the record, of the rows that the samples are made of.
    places: Array | slice = field(default_factory=lambda: slice(None))
    allowed: Array | None = None  # which of those rows the owner has marked, if any are

    def exposed(self, record: Array) -> int:
        return int(np.count_nonzero(record[self.places]))

    def most(self, record: Array) -> int:
        """How many samples may be at the edge in one round."""
        exposed = record[self.places]
        allowed = np.ones(len(exposed), dtype=bool) if self.allowed is None else self.allowed
        room = self._limit(record) - self.exposed(record)
        most = max_offload(len(exposed), self.share)
        return min(most, int(allowed.sum()), int((allowed & exposed).sum()) + room)

    def take(self, record: Array, count: int, round_: int, reuse: bool) -> Array:
        """The positions of `count` samples to leave to the edge. They are marked in `record`."""
        exposed, limit = record[self.places], self._limit(record)
        leaving = choose(exposed, count, limit, self.seed, self.name, round_, reuse, self.allowed)
        exposed[leaving] = True
        record[self.places] = exposed
        return leaving

    def is_recorded(self, record: Array, positions: Array) -> bool:
        return bool(record[self.places][positions].all())

    def _limit(self, record: Array) -> int:
        """How many of the samples' rows may have left. Those that have may always go again."""
        room = min(
            max_offload(len(rows), self.share) - np.count_nonzero(rows)
            for rows in (record, record[self.places])
        )
        return self.exposed(record) + max(int(room), 0)


@dataclass(frozen=True, kw_only=True)
class WindowCap(Cap):
    """The same cap on rows, where a sample is a window of several."""

    windows: "Windows"
    sample_bytes: int

    def most(self, record: Array) -> int:
        windows = self.windows
        # Windows that overlap repeat their rows, and would fill the edge's memory many times over.
        fitting = max(len(windows.log) // windows.window.rows, _WINDOW_BYTES // self.sample_bytes)
        return min(max_offload(len(windows), self.share), fitting, int(self._pool(record).sum()))

    def take(self, record: Array, count: int, round_: int, reuse: bool) -> Array:
        draw = generator(self.seed, "offload", self.name, 0 if reuse else round_)
        leaving = draw.permutation(np.flatnonzero(self._pool(record)))[:count]
        record[self.places] |= self.windows.covered(leaving)
        return leaving

    def is_recorded(self, record: Array, positions: Array) -> bool:
        return bool(self.windows.within(record[self.places])[positions].all())

    def _pool(self, record: Array) -> Array:
        """The windows that may leave, all of them together within the cap.

        They lie in stretches that share rows, since scattered ones would use the cap up at once.
        It stays the same while they leave.
        """
        windows, shape = self.windows, self.windows.window
        exposed, limit = record[self.places], self._limit(record)
        allowed = np.ones(len(windows), dtype=bool)
        if self.allowed is not None:
            allowed = windows.within(self.allowed)
        if limit == len(exposed):
            return allowed
        length = 1 if shape.stride >= shape.span else math.ceil(2 * shape.span / shape.stride)
        stretches = generator(self.seed, "stretches", self.name).permutation(
            len(windows) // length + 1
        )
        order = (stretches[:, None] * length + np.arange(length)).ravel()
        order = order[order < len(windows)]
        order = order[allowed[order]]

        def rows_with(count: int) -> Array:
            return exposed | windows.covered(order[:count])

        counts = range(len(order) + 1)
        most = bisect_right(counts, limit, key=lambda n: int(np.count_nonzero(rows_with(n)))) - 1
        return allowed & windows.within(rows_with(most))
