"""Ways in which a test can know its answers, so that its score is too good.

All data sets here are aligned with the spec.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._array import Array
from ..._seeds import generator
from ..._text.names import some
from ..dataset import Dataset
from ..logs.order import recordings
from ..spec import Spec

NEIGHBOURS = (
    "The score is probably too good: each row is much like the next, and the random split puts "
    "such rows on both sides. data.split=time tests on later rows."
)
_LOOKED_AT = 5000  # rows
_MOST_FEATURES = 300
_LEAST_ROWS = 50
_MANY_VALUES = 20  # a column with more is a measurement
_NEARLY_ALL = 0.9
_ALIKE = 0.7  # the correlation of neighbouring rows


def giveaways(data: Dataset, spec: Spec) -> Iterator[str]:
    """Columns from which the label follows exactly: as a weighted sum, or by a short list."""
    data = data.subset(data.has_label(data.rows))
    is_forecast = spec.window and spec.window.horizon
    if not spec.columns or is_forecast or spec.shape[0] > _MOST_FEATURES or len(data) < _LEAST_ROWS:
        return
    chosen = generator(0, "giveaways").choice(len(data), min(len(data), _LOOKED_AT), replace=False)
    x, y = data.unscaled().take(np.sort(chosen))
    names = np.array(spec.feature_columns, dtype=object)
    found = [name for name in spec.columns if _lists_the_label(x[:, names == name], y)]
    if not found and (spec.target or len(spec.classes) == 2):
        found = list(dict.fromkeys(names[_in_exact_sum(x, y.astype(float))]))
    if found:
        yield (
            f"The label follows exactly from the column {some(found)}, which gives it away. If "
            "that is not known when the model is used, leave it out with data.ignore=[NAME]."
        )
    elif len(spec.classes) == 2:
        is_number = ~np.isin(names, list(spec.categories))
        if flags := names[is_number][_in_union(x[:, is_number], y)].tolist():
            yield (
                f"The label is nearly always whether one of the columns {some(flags)} is 1. If "
                "they are not known when the model is used, leave them out with data.ignore=[NAME]."
            )


def depends_on_neighbours(data: Dataset, spec: Spec) -> bool:
    """Whether a table's rows are much like the next ones, even within one class and one group.

    A table that is only sorted, by its label or by one column, does not count.
    """
    if not spec.columns or len(data.x) < 2 * _LEAST_ROWS:
        return False
    rows = np.flatnonzero(data.has_label(slice(None)))
    recording = recordings(data, rows)
    order = np.argsort(recording, kind="stable")
    rows, kinds = rows[order], recording[order]
    if not spec.target:
        kinds = kinds * len(spec.classes) + data.labels[rows]
    elif _is_sorted(data.labels[rows][:_LOOKED_AT]):
        return False
    firsts = np.flatnonzero(np.diff(kinds) == 0)
    firsts = firsts[:: len(firsts) // min(_LOOKED_AT, data.block_rows) + 1]
    if len(firsts) < _LEAST_ROWS:
        return False
    exact = replace(data.unscaled(), rows=rows)
    these, nexts = exact.take(firsts)[0], exact.take(firsts + 1)[0]
    kinds = np.unique(kinds[firsts], return_inverse=True)[1]
    correlations = [
        _correlation(these[:, at], nexts[:, at], kinds)
        for at in range(min(these.shape[1], _MOST_FEATURES))
        if len(np.unique(these[:, at])) > _MANY_VALUES and not _is_sorted_by(these, nexts, at)
    ]
    return 3 * sum(one > _ALIKE for one in correlations) >= max(len(correlations), 1)


def _lists_the_label(features: Array, y: Array) -> bool:
    """Whether each of a column's few values always comes with the same label."""
    if features.shape[1] == 1 and len(np.unique(features)) > len(y) / 10:
        return False
    values = np.nan_to_num(features) @ np.arange(1, features.shape[1] + 1)
    _, firsts, value = np.unique(values, return_index=True, return_inverse=True)
    labels = len(np.unique(y))
    is_short = labels > 1 and len(firsts) <= min(2 * labels + 2, len(y) / 10)
    return is_short and bool((y == y[firsts][value]).all())


def _in_exact_sum(x: Array, y: Array) -> Array:
    """The features whose weighted sum is the label, to a thousandth of its deviation."""
    is_whole = ~np.isnan(x).any(1)
    x, y = x[is_whole], y[is_whole]
    if len(y) < max(10 * x.shape[1], _LEAST_ROWS) or not y.std():
        return np.zeros(x.shape[1], dtype=bool)
    x, y = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1), (y - y.mean()) / y.std()
    weights = np.linalg.lstsq(x, y, rcond=1e-9)[0]
    return (np.abs(weights) > 0.01) & (np.std(y - x @ weights) < 1e-3)


def _in_union(x: Array, y: Array) -> Array:
    """The columns of 0 and 1 that each mark only the rarer class, if together they mark it all."""
    is_rare, marks = y == np.bincount(y, minlength=2).argmin(), x == 1
    is_flag = (marks | (x == 0)).all(0) & marks.any(0)
    is_flag &= marks[is_rare].sum(0) >= _NEARLY_ALL * marks.sum(0)
    covers = (
        is_rare.sum() >= _MANY_VALUES and marks[is_rare][:, is_flag].any(1).mean() >= _NEARLY_ALL
    )
    return is_flag & covers


def _is_sorted(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_sorted_by(these: Array, nexts: Array, feature: int) -> bool:
    steps = nexts[:, feature] - these[:, feature]
    return bool(min((steps > 0).mean(), (steps < 0).mean()) < 0.01)


def _correlation(these: Array, nexts: Array, kinds: Array) -> float:
    """Of the ranks, so that no bad reading decides it, and around the mean of each kind of row."""
    is_known = ~(np.isnan(these) | np.isnan(nexts))
    pairs, kinds = np.stack([these[is_known], nexts[is_known]]), kinds[is_known]
    ranks = np.searchsorted(np.sort(pairs.ravel()), pairs).astype(float)
    means = np.bincount(kinds, ranks.mean(0)) / np.maximum(np.bincount(kinds), 1)
    a, b = ranks - means[kinds]
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-9))
