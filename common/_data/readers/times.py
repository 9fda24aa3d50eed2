"""Finding a log's time column, and reading each row's time from it."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..._array import Array
from ..._text.names import column_key
from ..._text.values import BLANKS, is_date, is_number
from ..source_facts import FIRST_CODE, Column
from .stored_cells import CellReader

_TIME_NAME = re.compile(
    r"(.*_)?((date|unix_?)?time(_?stamp)?|ts|epoch|unix|millis|seconds|elapsed)(_[a-z]{1,7})?"
)
_CLOCK = r"^(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?([aApP][mM])?$"
_ZONE = re.compile(
    r"(?<=[\dmM]) [A-Z]{3,5}(?= \d{4}$|$)"
)  # such as CEST, which pandas does not know
_HOUR_24 = re.compile(r"(?<=[ T])24:00")
_DAY_S = 86_400


@dataclass(frozen=True)
class TimeColumns:
    """The positions of a date, of a time of day, of both, or else of a number such as Unix time."""

    date: int | None = None
    clock: int | None = None
    number: int | None = None

    @classmethod
    def find(cls, frame: pd.DataFrame, titles: Sequence[str], among: Sequence[int]) -> Self | None:
        """Judged by the first rows."""
        firsts = {at: _texts(frame[at].head(200).dropna()).tolist() for at in among}
        dated = [at for at in among if 2 * sum(map(is_date, firsts[at])) > len(firsts[at])]
        clocks = [at for at in dated if re.match(_CLOCK, firsts[at][-1])]
        # 18.00.00 is a time of day only beside a date, since 18.03.04 may be a date.
        clocks = [at for at in clocks if ":" in firsts[at][-1] or at != dated[0]]
        date = next((at for at in dated if at not in clocks), None)
        if date is not None and any(map(_has_time_of_day, firsts[date])):
            clocks = []  # the date has its own time of day
        if dated:
            return cls(date, clocks[0] if clocks else None)
        named = [at for at in among if _TIME_NAME.fullmatch(column_key(titles[at]))]
        numbers = [at for at in named if 2 * sum(map(is_number, firsts[at])) > len(firsts[at])]
        numbers = numbers or [at for at in among if _is_unix_time(frame[at].head(200))]
        return cls(number=numbers[0]) if numbers else None

    @property
    def first(self) -> int:
        return next(at for at in (self.date, self.clock, self.number) if at is not None)

    def seconds(self, frame: pd.DataFrame, cells: CellReader) -> Array:
        """Each row's time with the month, the day and the year first. NaN if it cannot be read."""
        times = np.zeros((len(frame), 3))
        if self.number is not None:
            numbers = cells(frame[self.number], Column(title=""))
            times += _unpacked(np.where(numbers < FIRST_CODE, numbers, np.nan))[:, None]
        if self.date is not None:
            times += _dates(frame[self.date])
        if self.clock is not None:
            times += _times_of_day(frame[self.clock])[:, None]
        return times


def _has_time_of_day(date: str) -> bool:
    """Midnight does not count, since workbooks add it to every date."""
    found = re.search(r"\d\d?:\d\d(:\d\d)?", date)
    return bool(found and found[0].strip("0:"))


def _texts(values: "pd.Series") -> "pd.Series":
    return (
        values.astype(object).map(str).astype(object).str.strip(BLANKS) if len(values) else values
    )


def _is_unix_time(values: "pd.Series") -> bool:
    """In seconds or milliseconds, under any name."""
    if values.dtype.kind not in "iuf" or len(values := values.dropna()) < 3:
        return False
    is_recent = any(values.between(unit * 1e9, unit * 2.2e9).all() for unit in (1, 1000))
    is_steady = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return is_recent and is_steady and values.nunique() > len(values) / 2


def _unpacked(numbers: Array) -> Array:
    """A number such as 20260301120000 is a date and a time."""
    for form, year in (("%Y%m%d%H%M%S", 1e10), ("%Y%m%d%H%M", 1e8)):
        if np.mean((numbers > 1970 * year) & (numbers < 2100 * year)) > 0.5:
            return _parsed(pd.Series([f"{number:.0f}" for number in numbers.tolist()]), form)
    return numbers


def _dates(values: "pd.Series") -> Array:
    if values.dtype.kind == "M":
        return np.repeat(_parsed(values, None)[:, None], 3, axis=1)
    codes, distinct = pd.factorize(values)
    texts = _texts(pd.Series(distinct))
    example = _ZONE.sub("", next(filter(is_date, texts), ""))
    readings = np.full((len(texts) + 1, 3), np.nan)  # the last row is for gaps
    if re.match(r"\d{4}", example):
        readings[:-1] = _parsed(texts, "ISO8601")[:, None]
    unread = np.flatnonzero(np.isnan(readings[:-1, 0]))
    unread = unread[list(map(is_date, texts.iloc[unread]))]
    plain = [_ZONE.sub("", text) for text in texts.iloc[unread]]
    days_later = np.array([bool(_HOUR_24.search(text)) for text in plain])
    dates = pd.Series([_HOUR_24.sub("00:00", text) for text in plain], dtype=object)
    with warnings.catch_warnings(action="ignore"):  # pandas warns of the order that it assumes
        readings[unread, 0] = _in_any_form(dates, example, is_day_first=False)
        readings[unread, 1] = readings[unread, 2] = _in_any_form(dates, example, is_day_first=True)
        if re.match(r"\d\d([-/.])\d\d\1\d\d(?!\d)", example):
            form = guess_datetime_format(f"20{example}")
            readings[unread, 2] = _parsed("20" + dates, form) if form else np.nan
    readings[unread] += _DAY_S * days_later.reshape(-1, 1)
    return readings[codes]


def _in_any_form(dates: "pd.Series", example: str, is_day_first: bool) -> Array:
    """A format is quick. Whatever it does not fit is then read value by value."""
    seconds = np.full(len(dates), np.nan)
    for form in filter(None, [guess_datetime_format(example, is_day_first), "mixed"]):
        unread = np.flatnonzero(np.isnan(seconds))
        seconds[unread] = _parsed(dates.iloc[unread], form, is_day_first)
    return seconds


def _parsed(values: "pd.Series", form: str | None, is_day_first: bool = False) -> Array:
    try:
        dates = pd.to_datetime(values, "coerce", is_day_first, utc=True, format=form)
    except (ValueError, OverflowError):
        return np.full(len(values), np.nan)
    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float)


def _times_of_day(values: "pd.Series") -> Array:
    codes, distinct = pd.factorize(values)
    seconds = np.full(len(distinct) + 1, np.nan)
    for index, value in enumerate(distinct.tolist()):
        if found := re.match(_CLOCK, str(value).strip(BLANKS)):
            hours, minutes = int(found[1]), int(found[2])
            if found[4]:
                hours = hours % 12 + (12 if found[4].lower() == "pm" else 0)
            seconds[index] = (
                3600 * hours + 60 * minutes + float((found[3] or "0").replace(",", "."))
            )
    return seconds[codes]
