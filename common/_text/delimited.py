"""A delimited text file: its delimiter and quote mark, and its lines split into cells."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from .._errors import InputError
from .encoding import lines_of, open_text, text_encoding
from .values import BLANKS, is_number

DELIMITERS = ",;\t| "  # a blank stands for any run of blanks and tabs
HEADER_WITHIN = 50  # lines; a title may stand above the header
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2**19

Row = tuple[int, list[str]]  # the number of its last line, and its trimmed cells


class Delimited:
    """Only the first lines are read at once. They show how the file is written."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self.encoding = encoding or text_encoding(path)
        self._lines: list[str] = []
        with open_text(path, self.encoding) as file:
            size = 0
            for line in itertools.islice(lines_of(path, file), _SAMPLE_LINES):
                self._lines.append(line.rpartition("\0")[2])
                if (size := size + len(line)) > _SAMPLE_CHARACTERS and len(self._lines) > 20:
                    break
        self.quote = quote_mark(self._lines)

    def first_rows(self, delimiter: str) -> list[Row]:
        return list(self._split(self._lines, delimiter))

    def rows(self, delimiter: str) -> Iterator[Row]:
        with open_text(self.path, self.encoding) as file:
            yield from self._split(lines_of(self.path, file), delimiter)

    def likeliest_delimiter(self) -> str:
        """The one that gives most rows the same width. Of equals, the one that finds numbers."""

        def merit(delimiter: str) -> tuple[float, float]:
            rows = [cells for _, cells in self.trial_rows(delimiter, 200) if any(cells)]
            widths = Counter(len(cells) for cells in rows if len(cells) > 1)
            if not widths:
                return 0, 0
            filled = [cell for cells in rows[-20:] for cell in cells[:200] if cell]
            return max(widths.values()) / len(rows), sum(map(is_number, filled)) / max(
                len(filled), 1
            )

        merits = {delimiter: merit(delimiter) for delimiter in ",\t;|"}
        regular = max(regularity for regularity, _ in merits.values())
        close = [d for d in "\t;|," if merits[d][0] >= 0.9 * regular]  # a title costs a little
        best = max(close, key=lambda delimiter: merits[delimiter][::-1]) if regular else ","
        # Blanks also stand inside values, so they must do better.
        blank = merit(" ")
        return " " if blank[0] > regular and blank[1] >= merits[best][1] else best

    def trial_rows(self, delimiter: str, lines: int) -> list[Row]:
        """Empty if the delimiter is so wrong that a long line makes one huge value."""
        try:
            return list(self._split(self._lines[:lines], delimiter))
        except InputError:
            return []

    def _split(self, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, quotechar=self.quote, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, [cell.strip(BLANKS) for cell in cells]
        except csv.Error:
            raise InputError(
                f"{self.path}, line {reader.line_num}: a value is far too long. Close any open "
                "quote above it, or save the file as CSV in UTF-8"
            ) from None


def quote_mark(lines: Iterable[str]) -> str:
    """A single quote if more whole values stand in those than in double quotes."""
    text = "".join(lines)

    def quoted(mark: str) -> int:
        value = rf"(?:^|(?<=[,;\t| ])){mark}[^{mark}\n]*{mark}(?=$|[,;\t| ])"
        return len(re.findall(value, text, re.MULTILINE))

    return "'" if quoted("'") > quoted('"') else '"'


def unclosed_quote(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: a quote opens here, and is not closed")


def too_many_values(path: Path, line: int, values: int, columns: int, delimiter: str) -> InputError:
    return InputError(
        f"{path}, line {line}: {values} values for {columns} columns; "
        f"put quotes around a value that has {delimiter!r} in it"
    )


def swallows_rows(cell: str, delimiter: str, columns: int) -> bool:
    """A value may span lines, but lines that look like rows come from a stray quote."""
    return any(part.count(delimiter) >= max(columns - 1, 1) for part in cell.splitlines()[1:])
