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
        return cls(number=numbers[0]) if numbers else None

    @property
    def first(self) -> int:
        return next(at for at in (self.date, self.clock, self.number) if at is not None)

    def seconds(self, frame: pd.DataFrame, cells: CellReader) -> Array:
        """Two readings of each row's time: month first and day first. NaN if it cannot be read."""
        times = np.zeros((len(frame), 2))
        if self.number is not None:
            numbers = cells(frame[self.number], Column(title=""))
            times += np.where(numbers < FIRST_CODE, numbers, np.nan)[:, None]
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


def _dates(values: "pd.Series") -> Array:
    if values.dtype.kind == "M":
        return np.repeat(_parsed(values, None)[:, None], 2, axis=1)
    codes, distinct = pd.factorize(values)
    texts = _texts(pd.Series(distinct))
    example = next(filter(is_date, texts), "")
    readings = np.full((len(texts) + 1, 2), np.nan)  # the last row is for gaps
    if re.match(r"\d{4}", example):
        readings[:-1] = _parsed(texts, "ISO8601")[:, None]
    is_date_like = np.isnan(readings[:-1, 0])
    is_date_like[is_date_like] = list(map(is_date, texts[is_date_like]))
    with warnings.catch_warnings(action="ignore"):  # pandas warns of the order that it assumes
        for reading, is_day_first in enumerate((False, True)):
            # A format is quick. Whatever it does not fit is then read value by value.
            for form in filter(None, [guess_datetime_format(example, is_day_first), "mixed"]):
                unread = np.flatnonzero(np.isnan(readings[:-1, reading]) & is_date_like)
                readings[unread, reading] = _parsed(texts.iloc[unread], form, is_day_first)
    return readings[codes]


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
