"""Opening a table in any format. PyArrow reads Parquet, and calamine reads workbooks."""

import zipfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.delimited import (
    HEADER_WITHIN,
)
from ..._text.header import Headings, find_header, header_at
from ..._text.names import column_keys, some
from ..._text.values import BLANKS, decimal_mark
from .raw_table import RawTable, lacking, rows_at_once
from .text_table import open_text_table


def open_table(path: Path, config: DataConfig, expected: Sequence[str]) -> RawTable:
    """A row that has all of the `expected` names is the header, however it looks."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PAR1"):
        return _parquet(path)
    if start.startswith(b"\xd0\xcf\x11\xe0") or _is_workbook(path):
        return _workbook(path, config, expected)
    return open_text_table(path, config, expected)


def _parquet(path: Path) -> RawTable:
    import pyarrow as pa
    from pyarrow import parquet

    def refusal(error: Exception) -> InputError:
        return InputError(f"cannot read {path} as Parquet ({error}); copy or save it again")

    try:
        schema = parquet.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise refusal(error) from None
    titles = ["" if name.startswith("__index_level_") else name for name in schema.names]

    def frames(features: Sequence[int], is_labelled: bool) -> Iterator[pd.DataFrame]:
        def is_whole(kind: Any) -> bool:
            return pa.types.is_nested(kind) or pa.types.is_binary(kind)

        if whole := [titles[at] for at in features if is_whole(schema.types[at])]:
            raise InputError(
                f"{path}: the column {some(whole)} holds lists or bytes. Give each value a column "
                "of its own, or leave it out with data.ignore=[NAME]"
            )
        row = 1
        try:
            with parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(rows_at_once(len(titles))):
                    frame = batch.to_pandas(ignore_metadata=True)
                    frame.columns, frame.index = range(len(titles)), range(row, row + len(frame))
                    row += len(frame)
                    yield frame
        except (pa.ArrowException, OSError) as error:
            raise refusal(error) from None

    return RawTable(Headings(titles, 0, True), frames)


def _is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def _workbook(path: Path, config: DataConfig, expected: Sequence[str]) -> RawTable:
    """A sheet has at most about a million rows, so it is read whole."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if config.sheet and config.sheet not in book.sheet_names:
            raise InputError(f"data.sheet={config.sheet}: {path} has {some(book.sheet_names)}")
        sheets = map(book.get_sheet_by_name, [config.sheet] if config.sheet else book.sheet_names)
        sheet = next((one for one in sheets if one.height > 1 and one.width > 1), None)
        cells = sheet.to_python(skip_empty_area=False) if sheet else []
    except CalamineError as error:
        raise InputError(f"cannot read {path} as a workbook ({error}); save it again") from None

    def shown(cell: object) -> str:
        return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip(BLANKS)

    rows = [(number, list(map(shown, row))) for number, row in enumerate(cells[:1000], 1)]
    header = find_header(rows, config.header)
    if lacking(expected, column_keys(header.titles)) and config.header is not False:
        named = (r for r in rows[:HEADER_WITHIN] if not lacking(expected, column_keys(r[1])))
        header = next((header_at(row, []) for row in named), header)

    def frames(features: Sequence[int], is_labelled: bool) -> Iterator[pd.DataFrame]:
        width = len(header.titles)
        step = rows_at_once(width)
        for start in range(header.line, len(cells), step):
            part = [
                [None if c == "" else c for c in r[:width]] for r in cells[start : start + step]
            ]
            yield pd.DataFrame(part, index=range(start + 1, start + 1 + len(part)))

    def mark(features: Sequence[int]) -> str | None:
        texts = (row[at] for row in cells[header.line :] for at in features)
        return decimal_mark(text.strip(BLANKS) for text in texts if isinstance(text, str))

    return RawTable(header, frames, mark=cache(lambda at: mark(at)))
