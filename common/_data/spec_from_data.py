"""Making the spec from the server's own data: its columns, its classes and its scaling."""

import logging
import math
from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from .._array import Array
from .._errors import InputError
from .._settings.fields import MAX_SAMPLE_BYTES
from .._settings.learning import DataConfig
from .._text.names import column_keys, some
from .columns import sort_columns
from .dataset import Dataset, blocks
from .encoder import Encoder
from .moments import bad_labels, features, limits, moments
from .source_facts import About
from .spec import Spec, Target, Window

_UNLIKE = 0.1  # one scale for all would leave a channel with less than this of its spread
_MOST_SENSORS = 16
_FLOAT32_STEPS = 256  # a deviation must span this many, or the mean is subtracted beforehand

_log = logging.getLogger(__name__)


def describe(test: Dataset, config: DataConfig, training: Dataset | None = None) -> Spec:
    """Byte images are divided by 255. Anything else is standardised, by column or channel.

    The numbers come from the test set, because a server for real devices has nothing else. A test
    set of later rows or of other groups must not shape the model, so there the training set counts.
    """
    is_apart = config.has_windows or config.split_by != "random"
    basis = training if training is not None and is_apart else test
    spec = Spec(
        shape=test.x.shape[1:],
        dtype="uint8" if test.x.dtype == np.uint8 else "float32",
        classes=test.classes,
        columns=None,
        mean=(0.0,),
        scale=(255.0,),
        target=None if test.classes else _target(basis),
        shares=class_shares(test if training is None else training, test.classes),
    )
    if test.columns is not None:
        tables = [test] if training is None or training.about == test.about else [training, test]
        return with_window(_table_spec(spec, basis, tables, config), Window.of(config))
    if spec.dtype == "uint8" and len(spec.shape) > 1 and config.channel_axis in (None, "none"):
        return _centred(spec, basis) if config.centre else spec
    return _standardised(spec.changed(scaled_axis=_channel_axis(basis, config)), basis)


def with_window(spec: Spec, window: Window | None) -> Spec:
    try:
        return spec.changed(shape=(spec.shape[0], window.rows), window=window) if window else spec
    except ValidationError:
        raise InputError(
            f"a window of {spec.shape[0]:,} features has over {MAX_SAMPLE_BYTES:,} bytes; "
            "lower data.window"
        ) from None


def _target(data: Dataset) -> Target:
    labels = data.y[data.has_label(data.rows)]
    if not len(labels):
        return Target(mean=0, scale=1)
    labels = labels[~bad_labels(labels)]
    return Target(mean=float(labels.mean()), scale=float(labels.std()) or 1)


def class_shares(data: Dataset, classes: tuple[str, ...]) -> tuple[float, ...]:
    if not classes:
        return ()
    counts = np.bincount(data.y[data.has_label(data.rows)], minlength=len(data.classes))
    own = dict(zip(data.classes, (counts / max(int(counts.sum()), 1)).tolist(), strict=True))
    return tuple(float(f"{own.get(name, 0):.4g}") for name in classes)


def _centred(spec: Spec, data: Dataset) -> Spec:
    mean = sum(data.take(block)[0].sum(0, dtype=float) for block in blocks(data)) / len(data)
    return spec.changed(mean=np.round(mean, 2).ravel().tolist())  # rounded, to keep messages short


def _table_spec(spec: Spec, basis: Dataset, tables: list[Dataset], config: DataConfig) -> Spec:
    columns, about = sort_columns(tables, config.categories), tables[0].about
    if about.time in columns.used:  # its later values would be unlike all that were trained on
        columns.used.remove(about.time)
        columns.left_out[about.time] = "of dates or times"
    for reason in dict.fromkeys(columns.left_out.values()):
        titles = [title for title, why in columns.left_out.items() if why == reason]
        titles = [title for title in titles if title != about.time]  # the run names that one
        if titles:
            _log.warning("left out as a column %s: %s", reason, some(titles))
    taken = set(columns.used)
    unused = [title for title in about.titles if title and title not in taken]
    own, left_out = column_keys(basis.columns or ()), set(column_keys(unused))
    names = dict(zip(column_keys(columns.used), columns.used, strict=True))
    # In the order and spelling of the basis. Any mismatch with the other set is reported later.
    order = [position for position, key in enumerate(own) if key not in left_out]
    used = [basis.about.columns[position].title for position in order]
    if not used:
        raise InputError(f"{config.path} has no column that can be a feature")
    categories = {
        title: columns.categories[names[own[position]]]
        for title, position in zip(used, order, strict=True)
        if names.get(own[position]) in columns.categories
    }
    is_number = np.repeat(
        [title not in categories for title in used],
        [len(categories.get(title, "1")) for title in used],
    )
    spec = spec.changed(
        shape=(len(is_number),),
        columns=used,
        categories=categories,
        left_out=unused,
        label=about.label,
        group=about.group or about.owner,
        missing=config.missing,
    )
    spec = _standardised(spec, basis, order)
    # A rare category would get a huge feature if it were divided by its deviation.
    return spec.changed(scale=np.where(is_number, spec.scale, 1.0).tolist())


def _standardised(spec: Spec, data: Dataset, order: list[int] | None = None) -> Spec:
    """`order` has the stored position of each of a table's columns."""

    def encoded(spec: Spec, dtype: str) -> Dataset:
        own = Encoder.of_table(spec, data.about.columns, order) if order else Encoder.of(spec)
        return replace(data, encoder=replace(own, dtype=dtype, fill=None, skips_words=True))

    axis = spec.scaled_axis
    if spec.dtype != "uint8":
        spec = spec.changed(limits=limits(encoded(spec, "float64").unscaled(), axis))
    if data.x.itemsize > 4 or (data.x.itemsize == 4 and data.x.dtype.kind != "f"):
        mean, deviation = moments(features(encoded(spec, "float64")), axis)
        spec = spec.changed(shift=shift_for(mean, deviation))
    mean, deviation = moments(features(encoded(spec, spec.dtype)), axis)
    return spec.changed(mean=mean.tolist(), scale=scale_for(mean, deviation).tolist())


def shift_for(mean: Array, deviation: Array) -> list[float]:
    """The means of values that are so large, beside their spread, that float32 would blur them."""
    step = np.spacing(np.abs(mean).astype(np.float32))
    is_coarse = (deviation > 1e-14 * np.abs(mean)) & (deviation < _FLOAT32_STEPS * step)
    return (mean * is_coarse).tolist() if is_coarse.any() else []


def scale_for(mean: Array, deviation: Array) -> Array:
    varies = deviation > 1e-7 * np.abs(mean) + 1e-30
    return np.where(varies, deviation, np.maximum(np.abs(mean), 1))


def _channel_axis(test: Dataset, config: DataConfig) -> int:
    """The axis of a stored sample whose entries are scaled one by one."""
    shape = test.x.shape[1:]
    stored = file_axes(len(shape), test.about)
    if isinstance(given := config.channel_axis, int):
        if abs(given) > len(stored):
            raise InputError(
                f"data.channel_axis={given}: the array has only the axes 1 to {len(stored)}, "
                "after axis 0 with its samples"
            )
        return stored[given - 1 if given > 0 else given]
    if given == "none" or test.about.channels != "added" or len(shape) != 3:
        return 0

    # Two axes are steps and sensors, or the rows and columns of an image, which are all alike.
    overall = max(float(moments(features(test), 0)[1][0]), math.ulp(1))
    spreads = {}
    for axis in (1, 2):
        spread = moments(features(test), axis)[1] / overall
        is_few = shape[axis] <= _MOST_SENSORS and shape[axis] < shape[3 - axis]
        if len(spread := spread[spread > 1e-12]) and (
            np.median(spread) < _UNLIKE or (is_few and spread.min() < _UNLIKE)
        ):
            spreads[axis] = float(np.median(spread))
    return min(spreads, key=spreads.__getitem__, default=0)


def file_axes(dimensions: int, about: About) -> list[int]:
    """For each axis of a sample in the user's file, its axis in a stored sample."""
    axes = list(range(dimensions))
    return {"kept": axes, "added": axes[1:], "moved": [*axes[1:], 0]}[about.channels]


def is_whole(data: Dataset, spec: Spec) -> bool:
    """Whether the samples are whole numbers, such as token ids. `data` must be aligned."""
    if data.columns is None:
        return data.x.dtype.kind in "iu"
    cells = data.take(slice(data.block_rows))[0]
    return not spec.categories and bool((cells == cells.round()).all())
