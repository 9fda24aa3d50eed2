"""The one reader for tables that people write or export from a spreadsheet."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from .._errors import InputError
from .encoding import text_encoding

_HEADER_WITHIN = 50  # lines; a title may stand above the header
_BLANKS = " \t\u00a0\u200b\ufeff\x1a"
_GROUPING = "[ '\u00a0\u202f\u2019]"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,200 is 1200 or 1.2
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}((\{other}|{_GROUPING})\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class MissingColumnError(InputError):
    """A table lacks a column that it must have."""


def column_key(name: str) -> str:
    """A header as it is matched: `Budget (J)`, ` budget j` and `budget_j` are the same."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def spellings(name: str) -> set[str]:
    """The keys that the column of this name can have."""
    return {column_key(name), name.casefold()} - {""}


def column_keys(titles: Sequence[str]) -> list[str]:
    """Symbols count after all where nothing else tells columns apart, as in `CD4+` and `CD4-`."""
    keys = [column_key(title) for title in titles]
    uses = Counter(keys)
    return [
        key if key and uses[key] == 1 else title.casefold()
        for key, title in zip(keys, titles, strict=True)
    ]


class Table:
    """A delimited text file, found by the columns that it must have. Rows are read lazily.

    `is_numeric` picks, by key, the columns whose values say what the decimal mark is.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        is_numeric: Callable[[str], bool],
        encoding: str | None = None,
    ) -> None:
        self.path = path
        self._encoding = encoding or text_encoding(path)
        self._delimiter, self._header_line, titles = self._find_header(required)
        self._header = [key or f" {n}" for n, key in enumerate(column_keys(titles))]
        self.titles = dict(zip(self._header, titles, strict=True))  # as the user wrote them
        self.columns = [key for key in self._header if self.titles[key]]
        self.unnamed = [key for key in self._header if not self.titles[key]]
        self.numeric = list(filter(is_numeric, self.columns))
        if twice := [key for key, count in Counter(self.columns).items() if count > 1]:
            raise self.error(self._header_line, twice[0], "two columns have this name")

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row that is not empty: its line number, and its trimmed cells by column key."""
        next_line = 1
        for line, cells in self._lines(self._delimiter):
            first, next_line = next_line, line + 1
            if first < line and line > self._header_line:  # the row spans several lines
                self._check_not_rows(first, cells)
            if line <= self._header_line or not any(cells):
                continue
            if any(cells[len(self._header) :]):
                raise InputError(
                    f"{self.path}, line {line}: {len(cells)} values for {len(self._header)} "
                    f"columns; put quotes around a value that has {self._delimiter!r} in it"
                )
            yield line, dict(itertools.zip_longest(self._header, cells, fillvalue=""))

    def number(self, line: int, column: str, text: str, *, whole: bool = False) -> float:
        """A cell as a finite number, with the decimal mark that the rest of the file shows."""
        text = text.replace("\u2212", "-")
        if not text:
            raise self.error(line, column, "the value is missing")
        mark = "."
        if "," in text or "." in text:
            mark = self._decimal_mark or self._only_reading(line, column, text, whole)
        if _NUMBER[mark].fullmatch(text):
            value = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
            if math.isfinite(value):
                return value
        hint = f" (this file's decimal mark is {mark!r})" if re.search(r"\d[.,]\d", text) else ""
        raise self.error(line, column, f"{text!r} is not a number{hint}")

    def numbers(self, line: int, columns: Sequence[str], cells: dict[str, str]) -> list[float]:
        """Many cells of a row. Most rows are plain, and skip the pattern matching."""
        texts = [cells[column] for column in columns]
        joined = "".join(texts)
        is_plain = "," not in joined and "_" not in joined
        if is_plain and ("." not in joined or self._decimal_mark == "."):
            with suppress(ValueError):
                if math.isfinite(sum(values := list(map(float, texts)))):
                    return values
        return [self.number(line, column, cells[column]) for column in columns]

    def error(self, line: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}, column {self.titles[column]}: {problem}")

    def _check_not_rows(self, line: int, cells: list[str]) -> None:
        """A value may span lines, but a stray quote must not swallow the rows after it."""
        inside = (part for cell in cells for part in cell.splitlines()[1:])
        if any(part.count(self._delimiter) >= len(self.columns) - 1 for part in inside):
            raise InputError(f"{self.path}, line {line}: a quote opens here, and is not closed")

    def _only_reading(self, line: int, column: str, text: str, whole: bool) -> str:
        """The decimal mark of a number in a file where no other number settles it."""
        if not _EITHER_WAY.fullmatch(text):
            return "."
        if whole:
            return "." if "," in text else ","
        if "." in text and self._delimiter != ";":
            return "."
        raise self.error(
            line, column, f"{text} may have decimals or thousands; write it as "
            f"{text}0 or as {re.sub('[.,]', '', text)}",
        )  # fmt: skip

    @cached_property
    def _decimal_mark(self) -> str | None:
        for _, row in self.rows():
            for text in map(row.__getitem__, self.numeric):
                marks = [mark for mark in ".," if mark in text and _NUMBER[mark].fullmatch(text)]
                if marks and not _EITHER_WAY.fullmatch(text):
                    return marks[0]
        return None

    def _find_header(self, required: Sequence[str]) -> tuple[str, int, list[str]]:
        closest: tuple[set[str], list[str]] = set(), []
        for delimiter in ",;\t|":
            for line, cells in itertools.islice(self._lines(delimiter), _HEADER_WITHIN):
                keys = set(column_keys(cells))
                found = {name for name in required if spellings(name) & keys}
                if len(found) == len(required):
                    return delimiter, line, cells
                closest = max(closest, (found, cells), key=lambda row: tuple(map(len, row)))
        missing = ", ".join(name for name in required if name not in closest[0])
        has = f"; it has {', '.join(closest[1])!r:.200}" if any(closest[1]) else ""
        raise MissingColumnError(f"{self.path} has no column {missing}{has}")

    def _lines(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        with self.path.open(encoding=self._encoding, newline="") as file:
            reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
            try:
                for cells in reader:
                    yield reader.line_num, [cell.strip(_BLANKS) for cell in cells]
            except (csv.Error, UnicodeError):
                raise InputError(
                    f"{self.path}, line {reader.line_num + 1}: this is not a text table; "
                    "save it as CSV in UTF-8"
                ) from None
