"""A forecast that learns the change from the last value, and the rows on which it is checked."""

import numpy as np

from ..._array import Array
from ..._settings.learning import DataConfig
from ..._text.names import column_keys
from ..dataset import Dataset
from ..moments import bad_labels
from ..spec import Change, Spec
from .split import held_out
from .windows import Windows

LEAST_CHECKED = 10
_CHECK_SHARE = 0.15
_MOST_CHECKED = 2000  # windows
_ASSUMED_SHARE = 0.1  # of the label's deviation, for a change of which nothing is known


def sizes_of_change(log: Dataset, horizon: int) -> tuple[float, float]:
    """The root mean square of the label's change in one row and over the horizon, or 0."""
    assert log.places is not None
    labels, places = log.y, log.places[log.rows].astype(np.int64)

    def size(rows: int) -> float:
        changes: Array = (labels[rows:] - labels[:-rows])[places[rows:] - places[:-rows] == rows]
        changes = changes[~np.isnan(changes)]
        if np.count_nonzero(changes) < LEAST_CHECKED:
            return 0.0
        return float(np.sqrt(np.mean(changes[~bad_labels(changes)] ** 2)))

    return size(1), size(horizon)


def learns_change(spec: Spec, config: DataConfig) -> bool:
    is_forecast = spec.target and spec.window and spec.window.horizon and not spec.takes_integers
    return bool(is_forecast) and config.forecast == "change" and _feature(spec) is not None


def with_change(spec: Spec, step: float, scale: float) -> Spec:
    """No reading of the label counts as bad, or a real leap would be bridged with old values."""
    feature = _feature(spec)
    assert spec.target and feature is not None
    assumed = _ASSUMED_SHARE * spec.target.scale
    change = Change(feature=feature, step=step or assumed, scale=scale or step or assumed)
    limits = {at: ends for at, ends in spec.limits.items() if at != feature}
    return spec.changed(target=spec.target.model_copy(update={"change": change}), limits=limits)


def with_check(log: Dataset, spec: Spec) -> tuple[Dataset, Windows | None]:
    """The rows without the last ones of each recording, and windows whose labels are those.

    On them a forecast must beat the last value. A log that is too short for that stays whole.
    """
    if not (spec.change and spec.window and len(log)):
        return log, None
    is_held = held_out(log, "time", _CHECK_SHARE, spec.window)
    windows = Windows.for_training(log, spec.window.model_copy(update={"stride": 1}))
    check = windows.subset(is_held[windows.ends + spec.window.horizon])
    if len(check) < LEAST_CHECKED or 2 * len(check) > len(windows):
        return log, None
    return log.subset(~is_held), check.subset(slice(None, None, len(check) // _MOST_CHECKED + 1))


def _feature(spec: Spec) -> int | None:
    keys = column_keys(spec.columns or ())
    name = dict(zip(keys, spec.columns or (), strict=True)).get(column_keys([spec.label or ""])[0])
    return None if name is None or name in spec.categories else spec.feature_columns.index(name)
