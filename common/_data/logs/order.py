"""Which row of a log follows which. A window never spans two recordings, or a pause in one."""

import logging
from dataclasses import replace

import numpy as np

from ..._array import Array
from ..dataset import Dataset

_PAUSE = 10  # times the usual step
_SHUFFLED = 0.25  # with more of its steps going back than this, a log is sorted
_REVERSED = 0.98
_STRAY = 0.05  # of the rows
_DAY_S = 86_400

_log = logging.getLogger(__name__)


def recordings(data: Dataset, rows: Array) -> Array:
    """A number for each of these rows, which those of one device and one group share."""
    numbers = np.zeros(len(rows), dtype=np.int64)
    if data.owners is not None:
        numbers += data.owners[rows]
    if data.groups is not None:
        numbers = numbers * len(data.group_names) + data.groups[rows]
    return numbers


def as_one_log(data: Dataset, source: object) -> Dataset:
    """A folder's files as one recording, if most take up where another ends and none overlap."""
    if data.owners is None or len(data.about.starts) < 2 or not _has_times(data):
        return data
    files = data.owners[data.rows]
    goes_on = np.diff(files) == 0
    if (times := _times(data, data.rows, goes_on, source)) is None:
        return data
    firsts = np.flatnonzero(np.append(True, ~goes_on))
    starts, ends = np.minimum.reduceat(times, firsts), np.maximum.reduceat(times, firsts)
    order, steps = np.argsort(starts), np.abs(np.diff(times)[goes_on])
    gaps = starts[order][1:] - ends[order][:-1]
    if not steps.any() or gaps.min() < 0 or np.median(gaps) > _PAUSE * np.median(steps[steps > 0]):
        return data
    parts = np.split(data.rows, firsts[1:])
    order = order[::-1] if _backward_share(times, goes_on) > 1 - _SHUFFLED else order
    return replace(
        data, rows=np.concatenate([parts[at] for at in order]), owners=None, owner_names=()
    )


def _has_times(data: Dataset) -> bool:
    return data.times is not None and np.isnan(data.times).all(1).mean() <= 0.5


def in_order(data: Dataset, source: object) -> Dataset:
    """The rows of each recording together and in the order of time, with their `places`."""
    data = _without_timeless(data, source)
    recording = recordings(data, data.rows)
    order = np.argsort(recording, kind="stable")
    rows, recording = data.rows[order], recording[order]
    goes_on = np.diff(recording) == 0
    times = _times(data, rows, goes_on, source)
    if times is None:
        data = replace(data, about=data.about.model_copy(update={"time": None}))
    else:
        column = f"{source}: the column {data.about.time!r} shows"
        backward = _backward_share(times, goes_on)
        if backward > _SHUFFLED:
            _log.warning("%s that the rows are out of order, so they are sorted by it", column)
            # A log with the newest first is only turned round, as a local hour may come twice.
            keys = -np.arange(len(rows)) if backward > _REVERSED else times
            ties = np.arange(len(rows)) * (-1 if backward > 1 - _SHUFFLED else 1)
            order = np.lexsort((ties, keys, recording))
            rows, times = rows[order], times[order]
        goes_back, pauses = _breaks(times, goes_on)
        for breaks, kind in ((goes_back, "row(s) out of order"), (pauses, "long pause(s)")):
            if breaks.any():
                _log.warning(
                    "%s %d %s, the first at %s; no window spans one",
                    column, breaks.sum(), kind, _place(data, rows[1:][breaks]),
                )  # fmt: skip
        goes_on &= ~(goes_back | pauses)
    places = np.zeros(len(data.x), dtype=np.uint32)
    places[rows[1:]] = np.cumsum(np.where(goes_on, np.uint32(1), np.uint32(2)), dtype=np.uint32)
    return replace(data, rows=rows, places=places)


def times_change_order(data: Dataset, source: object) -> bool:
    """Whether their times make `in_order` leave out, move or part any of the rows."""
    if data.times is None:
        return False
    recording = recordings(data, data.rows)
    rows, goes_on = (
        data.rows[np.argsort(recording, kind="stable")],
        np.diff(np.sort(recording)) == 0,
    )
    times = _times(data, rows, goes_on, source)
    has_strays = 0 < np.isnan(data.times[rows]).all(1).mean() <= _STRAY
    return bool(has_strays or (times is not None and np.any(_breaks(times, goes_on))))


def _without_timeless(data: Dataset, source: object) -> Dataset:
    """Where nearly every row has a time, one without is no reading, but a total or a remark."""
    if data.times is None:
        return data
    is_timeless = np.isnan(data.times[data.rows]).all(1)
    if not 0 < is_timeless.mean() <= _STRAY:
        return data
    _log.warning(
        "%s: %d row(s) with no time in the column %r are left out, the first at %s",
        source, is_timeless.sum(), data.about.time, _place(data, data.rows[is_timeless]),
    )  # fmt: skip
    return data.subset(np.flatnonzero(~is_timeless))


def _place(data: Dataset, rows: Array) -> str:
    (file,), (row,) = data.origins(rows[:1])
    return f"row {row} of {file}" if file else f"row {row}"


def _times(data: Dataset, rows: Array, goes_on: Array, source: object) -> Array | None:
    """The likelier reading of the rows' times. A row whose time is unknown has the one before's."""
    if data.times is None:
        return None
    readings: list[Array] = []
    for reading in data.times[rows].T:
        if not any(np.array_equal(reading, other, equal_nan=True) for other in readings):
            readings.append(reading)
    if all(np.isnan(times).mean() > 0.5 for times in readings):
        _log.warning(
            "%s: the times in the column %r cannot be read, so the rows are taken to be in order",
            source, data.about.time,
        )  # fmt: skip
        return None

    def faults(times: Array) -> tuple[int, bool, float]:
        """A wrong reading leaves dates unread, makes even steps uneven, or takes a longer time."""
        steps = np.diff(np.unique(times[~np.isnan(times)] if len(readings) > 1 else times[:1]))
        is_even = len(steps) > 1 and np.ptp(steps) <= 0.2 * np.min(steps)
        return int(np.isnan(times).sum()), not is_even, float(np.nanmax(times) - np.nanmin(times))

    times = min((one for one in readings if not np.isnan(one).all()), key=faults)
    known = np.flatnonzero(~np.isnan(times))
    if len(known) < len(times):
        times = times[known[np.maximum(np.cumsum(~np.isnan(times)) - 1, 0)]]
    if data.about.time_is_number:
        is_steady = not 0.1 < _backward_share(times, goes_on) < 0.9
        is_unix_time = times.min() > 1e9
        return times if is_steady or is_unix_time else None  # or else it is a duration
    if times.min() >= 0 and times.max() <= _DAY_S:  # a time of day starts again at midnight
        steps = np.diff(times, prepend=times[0])
        times = times - _DAY_S * np.cumsum(np.round(steps / _DAY_S))
    return times


def _backward_share(times: Array, goes_on: Array) -> float:
    steps = np.diff(times)[goes_on]
    return int((steps < 0).sum()) / max(int((steps != 0).sum()), 1)


def _breaks(times: Array, goes_on: Array) -> tuple[Array, Array]:
    """Between which rows the time goes back, and between which it pauses."""
    steps = np.diff(times)
    forward = steps[goes_on & (steps > 0)]
    if not len(forward):
        return goes_on & (steps < 0), np.zeros(len(steps), dtype=bool)
    usual, long = np.quantile(forward, [0.5, 0.9], method="lower")
    goes_back = goes_on & (steps < 0)
    return goes_back, goes_on & (steps > max(_PAUSE * usual, 4 * long))
