"""Tables that are text: delimited, ARFF or JSON Lines. pandas parses the first two."""

import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.delimited import (
    Delimited,
    Row,
    swallows_rows,
    too_many_values,
    unclosed_quote,
)
from ..._text.encoding import lines_of, open_text
from ..._text.header import Headings, find_header, header_at
from ..._text.names import column_keys, spellings
from ..._text.tables import MissingColumnError, search_header
from ..._text.values import BLANKS, MISSING, decimal_mark, is_date
from . import json_lines
from .mending import Mender
from .raw_table import RawTable, lacking, rows_at_once
from .refusals import refuse_by_first_bytes, refuse_by_first_line

_MISSING_SPELLINGS = sorted({*MISSING, *map(str.upper, MISSING), "NaN", "None"})
_ATTRIBUTE = re.compile(r"""@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)


def open_text_table(path: Path, config: DataConfig, expected: Sequence[str]) -> RawTable:
    try:
        "a".encode(config.encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"data.encoding={config.encoding}: must be a name such as cp1251"
        ) from None
    refuse_by_first_bytes(path)
    text = Delimited(path, config.encoding)
    with open_text(path, text.encoding) as lines:
        first = next(
            (s for line in lines_of(path, lines) if (s := line.strip()) and not s.startswith("%")),
            "",
        )
    if first.lower().startswith(("@relation", "@attribute")):
        return _arff(text)
    if titles := json_lines.keys_of(text):
        notes: list[str] = []
        frames = partial(json_lines.frames, text, titles, rows_at_once(len(titles)), notes)
        return RawTable(Headings(titles, 0, True), frames, "line", notes=notes)
    refuse_by_first_line(path, first)
    delimiter = text.likeliest_delimiter()
    header = find_header(text.first_rows(delimiter), config.header)
    if lacking(expected, column_keys(header.titles)) and config.header is not False:
        try:
            other, row = search_header(text, partial(lacking, expected))
        except MissingColumnError:
            pass  # the caller says which column is missing
        else:
            below = [cells for number, cells in text.first_rows(other) if number > row[0]]
            if not _recurs(row[1], below, expected):
                delimiter, header = other, header_at(row, below)
    return _text(text, header, delimiter, config.is_ordered)


def _recurs(cells: list[str], below: list[list[str]], expected: Sequence[str]) -> bool:
    """A name that many rows have in the same place is a value, and its row is no header."""
    wanted = set().union(*map(spellings, expected))
    places = [at for at, key in enumerate(column_keys(cells)) if key in wanted]
    same = sum(all(row[at : at + 1] == [cells[at]] for at in places) for row in below)
    return same > max(2, len(below) / 20)


def _text(
    text: Delimited, header: Headings, delimiter: str, is_ordered: bool = False, **arff: Any
) -> RawTable:
    path, columns = text.path, len(header.titles)
    first_rows = [row for row in text.first_rows(delimiter) if row[0] > header.line]
    width = max(columns, *(len(cells) for _, cells in first_rows), 0) + 1  # a spare shows overflow
    filled = [cells for _, cells in first_rows if any(cells)]
    is_log = not arff and (is_ordered or 2 * sum(is_date(c[0]) for c in filled) > len(filled))
    is_ragged = sum(len(cells) < columns for cells in filled[:-1]) > len(filled) / 20
    titles, notes = header.titles if header.is_written else [], list[str]()

    def mark_in(rows: Iterator[Row] | list[Row], features: Sequence[int]) -> str | None:
        cells = (c[at] for n, c in rows if n > header.line for at in features if at < len(c))
        return decimal_mark(cell for cell in cells if "." in cell or "," in cell)

    @cache
    def mark(features: tuple[int, ...]) -> str | None:
        return mark_in(first_rows, features) or mark_in(text.rows(delimiter), features)

    def frames(features: Sequence[int], is_labelled: bool) -> Iterator[pd.DataFrame]:
        others = sorted(set(range(width)) - set(features))
        # Where the first rows leave the mark open, pandas must leave numbers that have one as text.
        decimal = mark_in(first_rows, features) or ("." if delimiter == "," else "\x01")
        # With no label beside it, a row of NA must stay text, or it would pass for an empty row.
        gaps = _MISSING_SPELLINGS if is_labelled else [""]
        with open_text(path, text.encoding) as file:
            for _ in range(header.line):
                file.readline()
            form = columns, delimiter, text.quote, is_log, is_ragged
            mender = Mender(path, file, header.line, titles, *form)
            try:
                chunks = pd.read_csv(
                    cast(IO[str], mender),
                    sep=r"\s+" if delimiter == " " else delimiter,
                    quotechar=text.quote,
                    escapechar="\\" if arff else None,
                    skipinitialspace=True,
                    skip_blank_lines=False,  # so that rows can be counted as lines
                    header=None,
                    names=range(width),
                    index_col=False,
                    dtype=dict.fromkeys(others, object),
                    keep_default_na=False,
                    na_values=dict.fromkeys(others, ("",)) | dict.fromkeys(features, gaps),  # type: ignore[arg-type]
                    decimal=decimal,
                    low_memory=False,
                    chunksize=rows_at_once(width),
                )
                yield from _checked(chunks, path, header, delimiter, bool(arff))
            except pd.errors.ParserError as error:
                raise _explained(str(error), path, header, delimiter) from None
            except pd.errors.EmptyDataError:
                return
            notes.extend(mender.notes())

    return RawTable(
        header, frames, "line", delimiter, lambda at: mark(tuple(at)), notes=notes, **arff
    )


def _checked(
    chunks: Iterator[pd.DataFrame], path: Path, header: Headings, delimiter: str, is_arff: bool
) -> Iterator[pd.DataFrame]:
    """Number the rows by their lines, and refuse those that are too long or hide other rows."""
    line, columns = header.line + 1, len(header.titles)
    for frame in chunks:
        texts = frame.select_dtypes(exclude=["number", "bool"])
        breaks, suspects = np.zeros(len(frame), dtype=int), []
        for position in texts:
            values = texts[position]
            for cell in (c for c in values.unique().tolist() if isinstance(c, str) and "\n" in c):
                rows = (values == cell).to_numpy(dtype=bool, na_value=False)
                breaks += rows * cell.count("\n")
                if swallows_rows(cell, delimiter, columns):
                    suspects.append(int(rows.argmax()))
        frame.index = pd.Index(line + np.arange(len(frame)) + np.cumsum(breaks) - breaks)
        line += len(frame) + int(breaks.sum())
        if suspects:
            raise unclosed_quote(path, frame.index[min(suspects)])
        if is_arff and 0 in texts:
            frame = frame[~frame[0].astype(str).str.startswith("%")]
        overflow = frame.iloc[:, columns:].dropna(how="all")
        for number, *cells in overflow.itertuples():
            if filled := [i for i, c in enumerate(cells) if c == c and str(c).strip(BLANKS)]:
                raise too_many_values(path, number, columns + filled[-1] + 1, columns, delimiter)
        yield frame.iloc[:, :columns]


def _explained(error: str, path: Path, header: Headings, delimiter: str) -> InputError:
    if found := re.search(r"in line (\d+), saw (\d+)", error):
        line = header.line + int(found[1])
        return too_many_values(path, line, int(found[2]), len(header.titles), delimiter)
    if found := re.search(r"EOF inside string starting at row (\d+)", error):
        return unclosed_quote(path, header.line + int(found[1]) + 1)
    return InputError(f"{path} is not a text table ({error.strip()}); save it as CSV in UTF-8")


def _arff(text: Delimited) -> RawTable:
    """Weka's format is a list of attributes above comma-separated rows."""
    titles, nominal, start = list[str](), set[int](), 0
    with open_text(text.path, text.encoding) as lines:
        for number, line in enumerate(map(str.strip, lines), 1):
            if start and line.startswith("{"):
                raise InputError(
                    f"{text.path} is sparse ARFF, which mecfl does not read; save it as CSV"
                )
            if start and line and not line.startswith("%"):
                text.quote = quote[0] if (quote := re.search("['\"]", line)) else text.quote
                break
            if found := _ATTRIBUTE.match(line):
                if found[2].lower().startswith("relational"):
                    raise InputError(
                        f"{text.path} is relational ARFF, with a series inside each row, which "
                        "mecfl does not read. Save the series with numpy.savez(FILE, x=x, y=y), or "
                        "as CSV with a row for each step, and set data.window"
                    )
                if found[2].startswith("{"):
                    nominal.add(len(titles))
                titles.append(found[1].strip("'\""))
            elif line.lower().startswith("@data"):
                start = number
    if not start:
        raise InputError(f"{text.path} starts like ARFF, but has no @data line")
    return _text(text, Headings(titles, start, True), ",", nominal=nominal)
