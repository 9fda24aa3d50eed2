"""A column of a table as it is stored: one float64 a cell. See `source_facts.py`."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._array import Array
from ..._text.values import BLANKS, MisspeltNumberError, is_date, is_missing, is_number, to_number
from ..source_facts import DATE_CODE, FIRST_CODE, MAX_CATEGORIES, MOST_LEVELS, Column, text_code
from .raw_table import RawTable

_LARGEST = 3e38  # float32's
_MANY = 1000  # different texts; it is worth trying whether all are plain numbers
_GAP_WORDS = {
    "unavailable",
    "unknown",
    "offline",
    "no data",
    "nodata",
    "undefined",
    "invalid",
    "nil",
}
_WITH_UNIT = re.compile(r"([-+\u2212]?[\d.,]*\d) ?([^\d\s.,:)+-][^\d\s]{0,5}[23]?)")
_KNOWN_UNIT = re.compile(r"[°*º][CF]|[℃℉]|%|[mk]?(V|W|Wh|m|g|s)|mA|[hk]?Pa|ppm|lx|rpm")


class CellReader:
    """`shown_by` has the positions of the columns that show the file's decimal mark."""

    def __init__(self, table: RawTable, shown_by: Sequence[int], where: str) -> None:
        self._table = table
        self._shown_by = tuple(shown_by)
        self._where = where

    def __call__(self, values: "pd.Series", column: Column) -> Array:
        """`column` counts the cells' kinds, and keeps the first bad one."""
        problems: dict[float, str] = {}
        if values.dtype.kind in "iuf":
            cells = values.to_numpy(dtype=float)
            if not (np.abs(cells) > _LARGEST).any():
                gaps = int(np.isnan(cells).sum())
                column.numbers += len(cells) - gaps
                column.gaps += gaps
                if (
                    column.is_measured is None
                    and len(set(cells[:100].tolist())) > gaps + MOST_LEVELS
                ):
                    column.is_measured = True
                return cells
        if values.dtype.kind == "M":
            cells = np.where(values.isna(), np.nan, DATE_CODE)
        else:
            codes, distinct = _factorized(values)
            if column.is_measured is not False and not (column.is_nominal or column.unit):
                _judge(distinct, column)
            stored = self._plain_numbers(distinct)
            for index in np.flatnonzero(np.isnan(stored)).tolist():
                stored[index] = self._cell(distinct[index], column, problems)
                if column.is_measured and _is_gap_word(word := str(distinct[index]).strip(BLANKS)):
                    uses = int((codes == index).sum())
                    column.gap_words[word], stored[index] = (
                        column.gap_words.get(word, 0) + uses,
                        np.nan,
                    )
            cells = np.append(stored, np.nan)[codes]
        is_text = cells >= FIRST_CODE
        column.numbers += int((cells < FIRST_CODE).sum())
        column.gaps += int(np.isnan(cells).sum())
        column.dates += int((cells == DATE_CODE).sum())
        column.words += int((is_text & (cells != DATE_CODE)).sum())
        column.misspelt += int(np.isin(cells, list(problems)).sum())
        if is_text.any() and not column.first_word:
            first = int(is_text.argmax())
            text = str(values.iloc[first]).strip()[:60]
            problem = problems.get(cells[first], f"{text!r} is not a number")
            place = f"{self._where} {values.index[first]}, column {column.title}"
            column.first_word = f"{place}: {problem}"
        return cells

    def _plain_numbers(self, distinct: list[object]) -> Array:
        """A quick way for a measurement that came as text. NaN where a cell needs a closer look."""
        numbers = np.full(len(distinct), np.nan)
        is_numeric = len(distinct) > _MANY and is_number(str(distinct[-1]))
        if is_numeric and self._table.mark(self._shown_by) == ".":
            texts = pd.Series(distinct, dtype="str")
            is_plain = texts.str.fullmatch(r"-?[0-9]{1,30}(\.[0-9]*)?").to_numpy(dtype=bool)
            numbers[is_plain] = list(map(float, texts[is_plain].tolist()))
        return numbers

    def _cell(self, value: object, column: Column, problems: dict[float, str]) -> float:
        text = str(value).strip(BLANKS)
        if is_missing(text) or (column.is_measured and _is_gap_word(text)):
            return np.nan
        try:
            bare = _without_unit(text, column) if column.unit else text
            found = value if isinstance(value, float) else self._number(bare)
            if found is not None and abs(found) <= _LARGEST:
                return found
            if found is not None:
                raise MisspeltNumberError("the value is too large")
            if is_date(text):
                return DATE_CODE
        except MisspeltNumberError as error:
            if is_date(text):
                return DATE_CODE
            problems[text_code(text)] = str(error)
        code = text_code(text)
        if len(column.texts) <= MAX_CATEGORIES:
            column.texts.setdefault(code, text)
        return code

    def _number(self, text: str) -> float | None:
        has_mark = ("." in text or "," in text) and is_number(text)
        mark = self._table.mark(self._shown_by) if has_mark else "."
        return to_number(text, mark, self._table.delimiter)


def _is_gap_word(text: str) -> bool:
    return text.casefold() in _GAP_WORDS


def _judge(distinct: list[object], column: Column) -> None:
    """It is measured if many different cells are numbers, and hardly any are not.

    It has a unit only if most of them do, since one number with a letter after it is a slip.
    """
    texts = [str(value).strip(BLANKS) for value in distinct[:_MANY]]
    texts = [text for text in texts if not (is_missing(text) or _is_gap_word(text))]
    units = [unit for _, unit in map(_split_unit, texts) if unit]
    # Different endings are more often those of names, such as the seats 12A and 12B.
    are_units = len(set(units)) == 1 or all(map(_KNOWN_UNIT.fullmatch, units))
    units = units if are_units and 2 * len(units) > len(texts) else []
    if sum(map(is_number, texts)) + len(units) > max(MOST_LEVELS, 0.9 * len(texts)):
        column.is_measured = True
    if column.is_measured and units:
        column.unit = units[0]


def _split_unit(text: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(text)
    has_unit = found and is_number(found[1]) and not is_number(text)
    return (found[1], found[2]) if found and has_unit else (text, "")


def _without_unit(text: str, column: Column) -> str:
    number, unit = _split_unit(text)
    if unit not in ("", column.unit):
        raise MisspeltNumberError(f"{text!r} has another unit than the {column.unit!r} above it")
    return number


def names(values: "pd.Series") -> Array:
    """Each cell as trimmed text. A spreadsheet may write the class 1 as 1.0 or 1,00."""

    def name(value: object) -> str:
        text = str(value).strip(BLANKS)
        whole = re.fullmatch(r"(-?\d+)[.,](0|00|0000+)", text)  # but 1,000 may be a thousand
        return whole[1] if whole else text

    codes, distinct = _factorized(values)
    return np.array([*map(name, distinct), ""], dtype=object)[codes]


def _factorized(values: "pd.Series") -> tuple[Array, list[object]]:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists, in Parquet
        codes, distinct = pd.factorize(values.map(str))
    return codes, distinct.tolist()
