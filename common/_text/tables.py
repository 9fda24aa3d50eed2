"""The reader for small tables whose columns mecfl knows: cell files, scripts and signal logs.

It uses the standard library alone, so that `mecfl plan` starts fast.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

from .._errors import InputError
from .delimited import (
    DELIMITERS,
    HEADER_WITHIN,
    Delimited,
    Row,
    swallows_rows,
    too_many_values,
    unclosed_quote,
)
from .names import column_keys
from .values import MisspeltNumberError, decimal_mark, to_number


class MissingColumnError(InputError):
    """A table lacks a column that it must have."""


def search_header(file: Delimited, lacking: Callable[[list[str]], list[str]]) -> tuple[str, Row]:
    """The delimiter and the first row in which `lacking`, given the row's keys, misses nothing."""
    closest = None
    for delimiter in DELIMITERS:
        for row in file.trial_rows(delimiter, HEADER_WITHIN):
            if not (missing := lacking(column_keys(row[1]))):
                return delimiter, row
            rank = (-len(missing), delimiter != " ", len(row[1]))
            if closest is None or rank > closest[0]:
                closest = rank, missing, row[1]
    _, missing, cells = closest or ((), lacking([]), [])
    has = f"; it has {', '.join(cells)!r:.200}" if any(cells) else ""
    raise MissingColumnError(f"{file.path} has no column {', '.join(missing)}{has}")


def refuse(error: InputError) -> None:
    raise error


class Table:
    """Rows are read lazily. `is_numeric` picks, by key, the columns that show the decimal mark."""

    def __init__(
        self,
        path: Path,
        lacking: Callable[[list[str]], list[str]],
        is_numeric: Callable[[str], bool],
        on_bad_row: Callable[[InputError], None] = refuse,
    ) -> None:
        self._on_bad_row = on_bad_row
        self.path = path
        self._file = Delimited(path)
        self._delimiter, (self._header_line, titles) = search_header(self._file, lacking)
        self._header = [key or f" {n}" for n, key in enumerate(column_keys(titles))]
        self.titles = dict(zip(self._header, titles, strict=True))  # as the user wrote them
        self.columns = [key for key in self._header if self.titles[key]]
        self.numeric = list(filter(is_numeric, self.columns))
        if twice := [key for key, count in Counter(self.columns).items() if count > 1]:
            raise self.error(self._header_line, twice[0], "two columns have this name")

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row that is not empty: its line number, and its trimmed cells by column key."""
        next_line, width = 1, len(self._header)
        for line, cells in self._file.rows(self._delimiter):
            first, next_line = next_line, line + 1
            if line <= self._header_line or not any(cells):
                continue
            if any(swallows_rows(cell, self._delimiter, len(self.columns)) for cell in cells):
                self._on_bad_row(unclosed_quote(self.path, first))
            elif any(cells[width:]):
                self._on_bad_row(
                    too_many_values(self.path, line, len(cells), width, self._delimiter)
                )
            else:
                yield line, dict(itertools.zip_longest(self._header, cells[:width], fillvalue=""))

    def number(self, line: int, column: str, text: str, *, whole: bool = False) -> float:
        """A cell as a finite number, with the decimal mark that the rest of the file shows."""
        if not text:
            raise self.error(line, column, "the value is missing")
        try:
            value = to_number(text, self._decimal_mark, self._delimiter, whole=whole)
        except MisspeltNumberError as error:
            raise self.error(line, column, str(error)) from None
        if value is None:
            raise self.error(line, column, f"{text!r} is not a number")
        return value

    def error(self, line: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}, column {self.titles[column]}: {problem}")

    @cached_property
    def _decimal_mark(self) -> str | None:
        return decimal_mark(row[key] for _, row in self.rows() for key in self.numeric)


def required(names: Sequence[str]) -> Callable[[list[str]], list[str]]:
    """The `lacking` of a table that must have each of these keys."""
    return lambda keys: [name for name in names if name not in keys]
