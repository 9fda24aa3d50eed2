"""Samples that are several rows of a log. A window is put together only when it is taken."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._array import Array
from ..dataset import Dataset, Samples, blocks
from ..spec import Change, Window


@dataclass(frozen=True)
class Windows:
    log: Dataset  # its rows are in order
    window: Window
    ends: Array  # the position in `log` of each window's last row

    @classmethod
    def for_training(cls, log: Dataset, window: Window) -> Self:
        """The windows whose label is there, and which have a last value if they need one."""
        ends, rows_after = _ends(log, window, with_last=False)
        ends = ends[rows_after >= window.horizon]
        windows = cls(log, window, ends[log.has_label(log.rows[ends + window.horizon])])
        return windows.subset(~np.isnan(windows.last_labels())) if windows.change else windows

    @classmethod
    def for_predicting(cls, log: Dataset, window: Window) -> Self:
        """All windows. A forecast also starts from the last rows of each recording."""
        return cls(log, window, _ends(log, window, with_last=window.horizon > 0)[0])

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def y(self) -> Array:
        return self.log.labels[self.label_rows]

    @property
    def label_rows(self) -> Array:
        return self._label_rows(self.ends)

    @property
    def block_rows(self) -> int:
        return max(1, self.log.block_rows // self.window.rows)

    def subset(self, positions: Array | slice) -> Self:
        return replace(self, ends=self.ends[positions])

    @property
    def change(self) -> Change | None:
        encoder = self.log.encoder
        return encoder.target.change if encoder and encoder.target else None

    def take(self, positions: Array | slice) -> tuple[Array, Array]:
        ends, encoder = self.ends[positions], self.log.encoder
        if not (change := self.change):
            return self._cut(self.log, ends), self.log.targets(self._label_rows(ends))
        assert encoder and encoder.target
        x, last = self._bridged(ends)
        x[:, change.feature, :-1] = np.diff(x[:, change.feature])
        changes = self.log.labels[self._label_rows(ends)] - last
        return x.astype(np.float32), encoder.target.scaled(changes)

    @cached_property
    def last_values(self) -> Array:
        """What each window's `change` counts from, in the file's own units."""
        return np.concatenate([[], *(self._bridged(self.ends[b])[1] for b in blocks(self))])

    def _bridged(self, ends: Array) -> tuple[Array, Array]:
        """In float64, since the changes of a large value are small. Also gives the last values."""
        encoder, change = self.log.encoder, self.change
        assert encoder and change and encoder.fill is not None
        exact = replace(self.log, encoder=replace(encoder, dtype="float64", fill=None))
        x = self._cut(exact, ends)
        if (is_gap := np.isnan(x)).any():
            before = np.maximum.accumulate(np.where(is_gap, -1, np.arange(x.shape[2])), axis=2)
            first = (~is_gap).argmax(2, keepdims=True)
            x = np.take_along_axis(x, np.where(before < 0, first, before), axis=2)
            x = np.where(np.isnan(x), encoder.fill[:, None], x)
        shift = 0 if encoder.shift is None else encoder.shift[change.feature]
        return x, x[:, change.feature, -1] + shift

    def _cut(self, log: Dataset, ends: Array) -> Array:
        length = self.window.rows
        starts = ends + 1 - length
        if len(ends) and np.ptp(ends) + length < len(ends) * length:  # then they share rows
            features = log.features(log.rows[starts.min() : ends.max() + 1])
            windows = sliding_window_view(features.T.copy(), length, axis=1).transpose(1, 0, 2)
            x = windows[starts - starts.min()]
        else:
            features = log.features(log.rows[starts[:, None] + np.arange(length)].ravel())
            x = features.reshape(len(ends), length, features.shape[1]).transpose(0, 2, 1)
        return np.ascontiguousarray(x)

    def covered(self, positions: Array | slice) -> Array:
        """Which rows of the log these windows hold, those of their labels included."""
        ends, size = self.ends[positions], len(self.log)
        opens = np.zeros(size + 1, dtype=np.int32)
        opens[ends + 1 - self.window.rows] += 1
        opens[ends + 1] -= 1
        is_covered = np.cumsum(opens[:size], dtype=np.int32) > 0
        is_covered[ends + self.window.horizon] = True
        return is_covered

    def within(self, rows: Array) -> Array:
        """Which windows hold only the rows of the log that this mask marks."""
        others = np.concatenate([[0], np.cumsum(~rows, dtype=np.int32)])
        has_other = others[self.ends + 1] > others[self.ends + 1 - self.window.rows]
        return ~has_other & rows[self.ends + self.window.horizon]

    def has_target(self) -> Array:
        """Which windows have the row of their label in the same stretch of the log."""
        assert self.log.places is not None
        last, target = self.log.rows[self.ends], self._label_rows(self.ends)
        is_inside = self.ends + self.window.horizon < len(self.log)
        return is_inside & (self.log.places[target] - self.log.places[last] == self.window.horizon)

    def last_labels(self) -> Array:
        """The latest label that each window has, or NaN."""
        has_label = self.log.has_label(self.log.rows)
        latest = np.maximum.accumulate(np.where(has_label, np.arange(len(has_label)), -1))[
            self.ends
        ]
        is_inside = latest > self.ends - self.window.rows
        return np.where(is_inside, self.log.labels[self.log.rows[latest]], np.nan)

    def _label_rows(self, ends: Array) -> Array:
        return self.log.rows.take(ends + self.window.horizon, mode="clip")


def samples_of(rows: Dataset, window: Window | None) -> Samples:
    """What is trained or tested on: the rows themselves, or the windows over them."""
    return Windows.for_training(rows, window) if window else rows


def _ends(log: Dataset, window: Window, with_last: bool) -> tuple[Array, Array]:
    """Each window's last row, and how many rows follow it without a break."""
    assert log.places is not None
    breaks = np.flatnonzero(np.diff(log.places[log.rows]) != 1) + 1
    starts, stops = np.append(0, breaks), np.append(breaks, len(log))
    counts = np.maximum((stops - starts - window.rows) // window.stride + 1, 0)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    ends = np.repeat(starts + window.rows - 1, counts) + within * window.stride
    if with_last:
        ends = np.union1d(ends, stops[counts > 0] - 1)
    rows_after = stops[np.searchsorted(stops, ends, side="right")] - 1 - ends
    return ends.astype(np.int32), rows_after
