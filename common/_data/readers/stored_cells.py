"""A column of a table as it is stored: one float64 a cell. See `source_facts.py`."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._array import Array
from ..._text.values import BLANKS, MisspeltNumberError, is_date, is_missing, is_number, to_number
from ..source_facts import DATE_CODE, FIRST_CODE, MAX_CATEGORIES, Column, text_code
from .formats import RawTable

_LARGEST = 3e38  # float32's
_MANY = 1000  # different texts; it is worth trying whether all are plain numbers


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
                return cells
        if values.dtype.kind == "M":
            cells = np.where(values.isna(), np.nan, DATE_CODE)
        else:
            codes, distinct = _factorized(values)
            stored = self._plain_numbers(distinct)
            for index in np.flatnonzero(np.isnan(stored)).tolist():
                stored[index] = self._cell(distinct[index], column, problems)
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
        if is_missing(text):
            return np.nan
        try:
            found = value if isinstance(value, float) else self._number(text)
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
