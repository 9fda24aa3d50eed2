"""The reader for a table of numbers with a label column."""

import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._settings.schema import DataConfig
from .._text.tables import MissingColumnError, Table, spellings
from .cache import Block, Source, rows_per_block

_log = logging.getLogger(__name__)


def table_source(path: Path, config: DataConfig) -> Source:
    if not path.is_file():
        raise InputError(f"{path} is not a file; data=csv reads one table")
    options = (config.label, config.ignore, config.encoding)
    return Source(str(path), [path], lambda: _read(path, config), options)


def _open(path: Path, config: DataConfig) -> tuple[Table, str]:
    """The table, whose numeric columns are the features, and the key of its label column."""
    try:
        "a".encode(config.encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"data.encoding={config.encoding}: must be a name such as cp1251"
        ) from None
    label = config.label or ""
    left_out = {key for name in (label, *config.ignore) for key in spellings(name)}
    try:
        table = Table(path, [label], lambda key: key not in left_out, config.encoding)
    except MissingColumnError as error:
        raise InputError(f"{error}. Name the labels' column as data.label=NAME") from None
    for name in config.ignore:  # a typo would offload what was meant to stay out
        if not spellings(name) & set(table.columns):
            raise InputError(f"data.ignore: {path} has no column {name}")
    return table, next(key for key in table.columns if key in spellings(label))


def _read(path: Path, config: DataConfig) -> Iterator[Block]:
    table, label = _open(path, config)
    features = table.numeric
    if not features:
        raise InputError(f"{path} has no feature column beside {config.label}")
    titles = tuple(table.titles[key] for key in features)

    def parse(line: int, cells: dict[str, str]) -> list[float]:
        if not cells[label]:
            raise table.error(line, label, "the value is missing")
        try:
            values = table.numbers(line, features, cells)
        except InputError as error:
            raise InputError(
                f"{error}. Fix it, or leave the column out with data.ignore=[NAME]"
            ) from None
        if max(values) > 3e38 or min(values) < -3e38:
            raise table.error(line, features[np.abs(values).argmax()], "the value is too large")
        return values

    # Text takes far more memory than the numbers that it becomes.
    step = max(1, rows_per_block(str(path), 4 * len(features) + 16) // 32)
    rows = table.rows()
    has_unnamed = False
    while batch := list(itertools.islice(rows, step)):
        x = np.array([parse(line, cells) for line, cells in batch], dtype=np.float32)
        has_unnamed |= any(cells[key] for _, cells in batch for key in table.unnamed)
        yield Block(x, [_class_name(cells[label]) for _, cells in batch], titles)
    if has_unnamed:
        _log.warning("%s: a column with no name, such as a row index, is left out", path)


def _class_name(text: str) -> str:
    """A spreadsheet may write the class 1 as 1.0 or 1,00. But 1,000 may be a thousand."""
    whole = re.fullmatch(r"(-?\d+)[.,](0|00|0000+)", text)
    return whole[1] if whole else text
