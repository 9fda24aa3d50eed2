"""Where a data table starts, and whether it has a header, judged from its first rows.

No library decides this well for tables with a title, R's row names or text in every column.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

from .delimited import HEADER_WITHIN, Row
from .values import is_date, is_missing, is_number

_LABEL_TITLES = ("label", "class", "target")
_Test = Callable[[str], bool]


@dataclass(frozen=True)
class Headings:
    titles: list[str]  # an empty one is a column with no name
    line: int  # the samples come after this line
    is_written: bool  # if not, the titles are 1, 2, 3 and so on
    passed_over: int = 0  # rows of units or types, between the titles and the samples


def find_header(first_rows: Sequence[Row], is_written: bool | None) -> Headings:
    """`is_written` is the user's word on whether there is a header; None leaves it to the rows."""
    rows = [(line, cells) for line, cells in first_rows if any(cells)]
    if not rows:
        return Headings([], 0, False)
    body = [cells for _, cells in rows[min(len(rows) // 2, HEADER_WITHIN) :]]
    usual = Counter(map(len, body)).most_common(1)[0][0]
    width = max(_filled_width(cells) for cells in body if len(cells) == usual)
    tests = [_column_test(rows, body, column) for column in range(width)]

    wide = [i for i, (_, cells) in enumerate(rows[:HEADER_WITHIN]) if _is_wide(cells, width)] or [0]
    first = next((i for i in wide if _is_sample(rows[i][1], tests)), min(wide[0] + 1, len(rows)))
    above = [i for i in wide if i < first and not _is_comment(rows[i][1], width, usual)]
    is_known = is_written is not None
    if not is_known:
        is_written = bool(above) or (first < len(rows) and _numbers_columns(rows[first][1], tests))
    if not is_written:
        start = above[-1] if is_known and above and above[-1] == first - 1 else first
        while start and len(rows[start - 1][1]) >= width and _is_sample(rows[start - 1][1], tests):
            start -= 1  # a first row with many gaps looks like a title
        line = rows[start - 1][0] if start else 0
        return Headings([str(number + 1) for number in range(width)], line, False)
    # Of several rows, the fullest holds the titles. In a narrow table the first may be a caption.
    in_turn = above if width > 2 else reversed(above)
    index = max(in_turn, key=lambda i: _merit(rows[i][1][:width]), default=first)
    units = list(takewhile(lambda row: _is_units(row[1], tests), rows[index + 1 : first]))
    header = header_at(rows[index], [cells for _, cells in rows[index + 1 + len(units) :]])
    return replace(header, line=units[-1][0], passed_over=len(units)) if units else header


def header_at(row: Row, below: Sequence[list[str]]) -> Headings:
    line, titles = row
    below = [cells for cells in below if any(cells)]
    width = max(map(_filled_width, below), default=0)
    if titles[0] == "#" and len(titles) == width + 1:  # as NumPy writes a header
        titles = titles[1:]
    is_longer = all(len(cells) > len(titles) for cells in below) and width == len(titles) + 1
    if is_longer and len({cells[0] for cells in below}) == len(below) > 1:  # R's row names
        titles = ["", *titles]
    return Headings([title.removeprefix("# ") for title in titles], line, True)


def _filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _merit(cells: Sequence[str]) -> tuple[bool, int]:
    return "label" in map(str.casefold, cells), len(set(cells) - {""})


def _is_units(cells: Sequence[str], tests: Sequence[_Test | None]) -> bool:
    """In a table with few columns, such a row may well be a sample with a slip."""
    return len(tests) > 2 and not any(_verdicts(cells, tests))


def _is_wide(cells: Sequence[str], width: int) -> bool:
    """False for a title. A spreadsheet pads one with empty cells."""
    return len(cells) >= width - 1 and sum(map(bool, cells)) > min(1, width - 1)


def _is_comment(cells: Sequence[str], width: int, usual: int) -> bool:
    """A row of the `usual` length may be a header whose last columns are nearly always empty."""
    is_too_long = len(cells) > width + 1 and (len(cells) != usual or not all(cells))
    return sum(map(bool, cells)) <= width / 2 or (cells[0][:1] in ("#", "%") and is_too_long)


def _column_test(rows: Sequence[Row], body: Sequence[list[str]], column: int) -> _Test | None:
    """What a value of this column is like. None for free text, which says nothing."""
    values = [c[column] for c in body[:100] if column < len(c) and not is_missing(c[column])]
    for test in (is_number, is_date):
        if 2 * sum(map(test, values)) > len(values):
            return test
    uses = Counter(cells[column] for _, cells in rows if column < len(cells))
    return (lambda text: uses[text] > 1) if len(uses) <= 1 + len(rows) / 2 else None


def _verdicts(cells: Sequence[str], tests: Sequence[_Test | None]) -> list[bool]:
    pairs = zip(cells, tests, strict=False)
    return [test(cell) for cell, test in pairs if test and not is_missing(cell)]


def _is_sample(cells: Sequence[str], tests: Sequence[_Test | None]) -> bool:
    verdicts = _verdicts(cells, tests)
    return len(cells) >= len(tests) and any(verdicts) and 2 * sum(verdicts) >= len(verdicts)


def _numbers_columns(cells: Sequence[str], tests: Sequence[_Test | None]) -> bool:
    """Whether a row of mostly numbers is a header after all: years, wavelengths, or 0, 1, 2."""
    numbers = [float(cell) for cell in cells if cell.replace(".", "", 1).isdecimal()]
    if len(numbers) == len(tests) > 2 and all(cell.isdecimal() for cell in cells if cell):
        return numbers[0] <= 1 and all(b == a + 1 for a, b in pairwise(numbers))
    is_sorted = len({a < b for a, b in pairwise(numbers)}) == 1 and len(set(numbers)) > 2
    names_label = any(cell.casefold() in _LABEL_TITLES for cell in cells)
    return (is_sorted or names_label) and not all(_verdicts(cells, tests))
