"""What a device may tell a server of its data: names, centres and spreads.

It has no minimum or maximum, and nothing in it rests on fewer than ten rows.
"""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..._array import Array
from ..._settings.fields import MAX_SAMPLE_BYTES, Checked, SampleCount
from ..._settings.learning import DataConfig
from ..align import aligned
from ..dataset import Dataset
from ..encoder import is_outside
from ..logs.forecast import sizes_of_change
from ..moments import bad_labels, features, moments
from ..source_facts import MAX_CATEGORIES
from ..spec import MAX_CLASSES, Spec
from ..spec_from_data import describe, is_whole

LEAST_ROWS = 10
_LOOKED_AT = 2**21  # values, to find columns in which nearly all are the same
_MOST_COLUMNS = 100_000

_Size = Annotated[int, Field(ge=1, le=MAX_SAMPLE_BYTES)]
_Extent = Annotated[float, Field(ge=0, le=1e39)]
Title = Annotated[str, Field(max_length=1000)]
Categories = Annotated[dict[Title, SampleCount], Field(max_length=MAX_CATEGORIES)]


class Spread(Checked):
    """Of a column, a channel or a label. Both are rounded to a hundredth of the deviation."""

    centre: Annotated[float, Field(ge=-3e38, le=3e38)]
    deviation: Annotated[float, Field(ge=0, le=3e38)]
    has_bad_readings: bool = False


class Description(Checked):
    """Counts are rounded down to tens."""

    rows: SampleCount
    task: Literal["classification", "regression"]
    classes: dict[Title, SampleCount] = Field(default_factory=dict, max_length=MAX_CLASSES)
    target: Spread | None = None
    changes: tuple[_Extent, _Extent] = (0, 0)  # of a forecast's label, to two digits

    # Of a table. A column of numbers has None if it has too few.
    titles: list[Title] = Field(default_factory=list, max_length=_MOST_COLUMNS)
    has_header: bool = True
    label: Title | None = None
    group: Title | None = None
    numbers: dict[Title, Spread | None] = Field(default_factory=dict)
    categories: dict[Title, Categories] = Field(default_factory=dict)

    # Of arrays and images.
    shape: Annotated[tuple[_Size, ...], Field(max_length=8)] = ()
    dtype: Literal["uint8", "float32"] = "float32"
    is_picture: bool = False  # bytes, which are divided by 255
    layout: Literal["kept", "added", "moved"] = "kept"
    scaled_axis: Annotated[int, Field(ge=0, le=7)] = 0
    channels: list[Spread | None] = Field(default_factory=list)

    is_whole: bool = False  # its values are whole numbers, which a model may take as token ids


def description_of(rows: Dataset, config: DataConfig) -> Description:
    spec = describe(rows, config.model_copy(update={"centre": False}))
    rows = aligned(rows, spec, "the data", "itself")
    labels = rows.y[rows.has_label(rows.rows)]
    spreads, sums = _spreads(rows, spec)
    fields: dict[str, object] = {"rows": _tens(len(rows)), "task": spec.task}
    fields["is_whole"] = len(rows) >= LEAST_ROWS and is_whole(rows, spec)
    if spec.target:
        labels = labels[~bad_labels(labels)] if len(labels) else labels
        fields["target"] = _spread(labels, len(labels), spec.target.mean, spec.target.scale)
        if config.horizon:
            sizes = sizes_of_change(rows, config.horizon)
            fields["changes"] = [float(f"{size:.2g}") for size in sizes]
    else:
        counts = np.bincount(labels, minlength=len(spec.classes))
        fields["classes"] = _common(spec.classes, counts)
    if spec.columns is None:
        form = spec.model_dump(include={"shape", "dtype", "scaled_axis"})
        kind = {"is_picture": spec.scale == (255,), "layout": rows.about.channels}
        return Description.model_validate(fields | form | kind | {"channels": spreads})

    about, names = rows.about, np.array(spec.feature_columns, dtype=object)
    read = {*(rows.columns or ()), about.label, about.group}  # not those that its owner ignores
    fields |= {
        "titles": [title for title in about.titles if title in read],
        "has_header": about.has_header,
        "label": about.label,
        "group": about.group,
        "numbers": {n: s for n, s in zip(names, spreads, strict=True) if n not in spec.categories},
        "categories": {n: _common(all_, sums[names == n]) for n, all_ in spec.categories.items()},
    }
    return Description.model_validate(fields)


def _spreads(rows: Dataset, spec: Spec) -> tuple[list[Spread | None], Array]:
    """For each feature or channel, also the sum of its values, which counts a category's rows."""
    exact, axis = rows.unscaled(), spec.scaled_axis
    entries = spec.shape[axis]
    known, bad = np.zeros((2, entries), dtype=int)

    def rows_with(mask: Array) -> Array:
        return np.moveaxis(mask, axis + 1, 1).reshape(len(mask), entries, -1).any(2).sum(0)

    for x in features(exact)():
        is_bad = is_outside(x, spec.limits, axis)
        known += rows_with((x == x) & ~is_bad)
        bad += rows_with(is_bad)
    sound = features(exact)
    mean, deviation = moments(
        lambda: (np.where(is_outside(x, spec.limits, axis), np.nan, x) for x in sound()), axis
    )
    some = np.moveaxis(exact.spread_out(_LOOKED_AT).take(slice(None))[0], axis + 1, 0)
    spreads = [
        _spread(some[at], known[at], mean[at], deviation[at], bad[at] >= LEAST_ROWS)
        for at in range(entries)
    ]
    return spreads, np.rint(mean * known).astype(int)


def _spread(
    some: Array, rows: int, mean: float, deviation: float, has_bad_readings: bool = False
) -> Spread | None:
    """`some` has a line for each of some rows."""
    if rows < LEAST_ROWS:
        return None
    some = some.reshape(len(some), -1)
    values, counts = np.unique(some[some == some], return_counts=True)
    if len(values):
        usual = float(values[counts.argmax()])
        others = int(((some != usual) & (some == some)).any(1).sum())
        if others < LEAST_ROWS <= int((some == usual).any(1).sum()):
            mean, deviation = usual, 0.0  # or the two would give those few values away
    digits = 2 - math.floor(math.log10(deviation or abs(mean) or 1))
    return Spread(
        centre=round(float(mean), digits),
        deviation=round(float(deviation), digits),
        has_bad_readings=bool(has_bad_readings),
    )


def _common(names: tuple[str, ...], counts: Array) -> dict[str, int]:
    return {
        name: _tens(n) for name, n in zip(names, counts.tolist(), strict=True) if n >= LEAST_ROWS
    }


def _tens(count: int) -> int:
    return count // 10 * 10
