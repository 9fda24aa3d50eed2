"""A log's lines without what power cuts and restarts leave in it. Each line keeps its number."""

import csv
import io
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from ..._text.encoding import lines_of

_BLOCK = 2**16  # characters
_STEADY = 3  # so many lines with more values in a row mean a new column, and no accident
_REMEMBERED = 20  # lines, which show how long the last value should be

_ERASED = "have empty bytes, as after a power cut, and are read from where those end"
_HEADER = "repeat the header, and are left out"
_TORN = "are cut short or run into the next, and are left out"
_WIDER = "have more values than the header has names. Those at the end are left out"


@dataclass
class Mender(io.TextIOBase):
    """pandas reads from this in place of the file, which stands behind its header."""

    path: Path
    file: IO[str]
    line: int  # the number of the last one that was read
    titles: list[str]  # empty if the file has no header
    columns: int
    delimiter: str
    quote: str
    is_log: bool  # another table only loses its empty bytes
    is_ragged: bool  # its lines often leave out gaps at their ends
    _found: dict[str, list[int]] = field(default_factory=dict)  # the first line, and the count
    _recent: deque[str] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    _wider: int = 0  # the number of values of the lines that have a new column
    _in_quotes: bool = False

    def read(self, size: int | None = -1) -> str:
        lines = lines_of(self.path, self.file)
        block = self.file.read(_BLOCK) + "".join(next(lines, "") for _ in range(_STEADY))
        if self._is_sound(block):
            self.line += block.count("\n")
            self._recent.extend(block[:-1].rsplit("\n", _REMEMBERED)[-_REMEMBERED:])
            return block
        return "".join(self._mended(io.StringIO(block).readlines())) or ("\n" if block else "")

    def notes(self) -> Iterator[str]:
        for problem, (first, count) in self._found.items():
            yield f"{self.path}: {count:,} line(s) {problem}, the first at line {first}"

    def _is_sound(self, block: str) -> bool:
        if "\0" in block or not self.is_log:
            return "\0" not in block
        has_header = bool(self.titles) and max(self.titles, key=len) in block
        is_even = block.count(self.delimiter) == block.count("\n") * (self.columns - 1)
        is_plain = self.quote not in block and not self._in_quotes and self.delimiter != " "
        return is_even and is_plain and not has_header and block.endswith("\n")

    def _mended(self, lines: list[str]) -> Iterator[str]:
        for at, line in enumerate(lines):
            self.line += 1
            if "\0" in line:
                line = self._noted(_ERASED, line.rpartition("\0")[2])
            was_in_quotes = self._in_quotes
            self._in_quotes ^= line.count(self.quote) % 2 == 1
            if self.is_log and line.strip() and not (was_in_quotes or self._in_quotes):
                line = self._mended_row(line, lines[at + 1 : at + _STEADY])
            yield line

    def _mended_row(self, line: str, following: list[str]) -> str:
        cells = self._cells(line)
        if self.titles and cells[: self.columns] == self.titles:
            return self._noted(_HEADER)
        if any(cells[self.columns :]) and self._recent:  # or else the header is what is wrong
            if all(len(self._cells(other)) == len(cells) for other in following) and following:
                self._wider = len(cells)
            if len(cells) != self._wider:
                return self._noted(_TORN)
            text = io.StringIO()
            form = {"delimiter": self.delimiter, "quotechar": self.quote, "lineterminator": "\n"}
            csv.writer(text, **form).writerow(cells[: self.columns])  # type: ignore[arg-type]
            return self._noted(_WIDER, text.getvalue())
        is_short = len(cells) < self.columns and any(cells) and not self.is_ragged
        if is_short or (not line.endswith("\n") and self._ends_early(cells)):
            return self._noted(_TORN)
        if not any(cells[self.columns :]):
            self._recent.append(line)
        return line

    def _ends_early(self, cells: list[str]) -> bool:
        """For a last line with no end: whether it stops short of where all the others do."""
        earlier = [self._cells(line) for line in self._recent if line.strip()]
        if not earlier or len(cells) != min(map(len, earlier)):
            return bool(earlier) and len(cells) < min(map(len, earlier))
        is_number = not cells[-1].strip("0123456789.,+-")
        return is_number and len(cells[-1]) < min(len(other[-1]) for other in earlier)

    def _cells(self, line: str) -> list[str]:
        if self.quote not in line:
            cells = line.split(None if self.delimiter == " " else self.delimiter)
        else:
            line = line.replace("\t", " ").strip() if self.delimiter == " " else line
            form = {"delimiter": self.delimiter, "quotechar": self.quote, "skipinitialspace": True}
            try:
                cells = next(csv.reader([line], **form))  # type: ignore[arg-type]
            except csv.Error:  # a value that is far too long
                cells = [line] * self.columns
        return [cell.strip() for cell in cells]

    def _noted(self, problem: str, replacement: str = "\n") -> str:
        self._found.setdefault(problem, [self.line, 0])[1] += 1
        return replacement
