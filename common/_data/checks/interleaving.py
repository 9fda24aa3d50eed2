"""A log into which several machines write in turn, so that a row does not follow the one before."""

from collections.abc import Iterator

import numpy as np

from ..._text.names import column_key
from ..dataset import Dataset
from ..spec import Spec

_LOOKED_AT = 5000  # rows
_MOST_COLUMNS = 300
_LEAST_EACH = 20  # rows of a machine, on average
_CALMER = 3  # times


def interleaved(data: Dataset, spec: Spec) -> Iterator[str]:
    """It shows as a column within whose values the label moves far less than from row to row."""
    if not (spec.window and spec.target and data.columns):
        return
    rows = data.rows[:_LOOKED_AT]
    rows = rows[data.has_label(rows)]
    labels = data.labels[rows]
    for name, cells in zip(data.columns[:_MOST_COLUMNS], data.cells(rows).T, strict=False):
        is_few = 1 < len(np.unique(cells)) <= len(rows) / _LEAST_EACH
        if column_key(name) == column_key(spec.label or "") or not is_few:
            continue
        order = np.argsort(cells, kind="stable")
        within = np.abs(np.diff(labels[order]))[np.diff(cells[order]) == 0]
        takes_turns = len(within) and np.mean(np.diff(cells) != 0) > 0.25
        if takes_turns and _CALMER * within.mean() < np.abs(np.diff(labels)).mean():
            yield (
                f"The rows take turns between the values of {name!r}, so a window mixes several "
                f"series, and the last value is another's. data.group={name} keeps them apart."
            )
            return
