"""What the reader of any format of table gives: its header, and its rows as pandas frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import pandas as pd

from ..._text.header import Headings
from ..._text.names import spellings

_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class RawTable:
    header: Headings
    # Given the features' positions and whether there is a label, the rows. Columns are called by
    # position, and its index counts in `unit`. Other columns than features come as they are.
    frames: Callable[[Sequence[int], bool], Iterator[pd.DataFrame]]
    unit: str = "row"
    delimiter: str = ","
    mark: Callable[[Sequence[int]], str | None] = lambda features: "."  # of numbers given as text
    nominal: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)  # they are whole once the rows have been read


def rows_at_once(columns: int) -> int:
    """Each frame costs some time for each column, so a wide table's frames have more cells."""
    return max(_CELLS_AT_ONCE // columns, min(4096, 8 * _CELLS_AT_ONCE // columns), 1)


def lacking(names: Sequence[str], keys: list[str]) -> list[str]:
    return [name for name in names if not spellings(name) & set(keys)]
