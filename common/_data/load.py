"""From the `data` settings to a training set or a test set. Each side loads only its own.

Both are rows. With windows they include those that have no label, and `samples_of` cuts them.
A `known` spec is that of the run, which decides the task in place of the labels.
"""

import logging
from dataclasses import replace

import numpy as np

from .._array import Array
from .._errors import InputError
from .._settings.learning import DataConfig, PartitionConfig
from .._text.names import some
from .align import respelt
from .cache import Source, class_order, prepared
from .dataset import Dataset
from .labels import (
    as_classification,
    as_regression,
    is_measurement,
    with_classes,
    with_gaps,
    with_past_labels,
)
from .logs.order import as_one_log, in_order
from .logs.split import HoldOut, held_out
from .readers.roles import Names
from .sources import find_sources
from .spec import Spec, Window

_MOST_VALIDATION_SAMPLES = 10_000
_FOR_TABLES = ("missing", "window", "horizon", "group")

_log = logging.getLogger(__name__)


def training_set(
    config: DataConfig,
    *,
    hold_out: bool,
    division: PartitionConfig | None = None,
    known: Spec | None = None,
    names: Names | None = None,
) -> Dataset:
    """With `hold_out`, a source without a test set leaves some of its samples to be one."""
    sources = find_sources(config, division, names)
    if "train" not in sources:
        raise InputError(f"{config.path} has a test set but no training set")
    data = _rows(sources["train"], config, _task(config, sources, known), known)
    if hold_out and "test" not in sources:
        data = data.subset(~_testing(data, config))
    if hold_out and config.validation:
        data = data.subset(~_validating(data, config))
    return _with_present_owners(data) if config.split == "group" else data


def test_set(
    config: DataConfig,
    *,
    hold_out: bool,
    division: PartitionConfig | None = None,
    known: Spec | None = None,
) -> Dataset:
    """Without `hold_out`, a source without a test set is one as a whole."""
    if hold_out and config.validation:
        whole = config.model_copy(update={"validation": False})
        data = training_set(whole, hold_out=True, division=division, known=known)
        if not len(data := data.subset(_validating(data, config))):
            raise InputError(f"{config.path} has too few samples to hold a validation set out")
        return data
    sources = find_sources(config, division)
    task = _task(config, sources, known)
    if "test" not in sources:
        data = _rows(sources["train"], config, task, known)
        if hold_out:
            data = data.subset(_testing(data, config))
        if not len(data):
            raise InputError(f"{config.path} has too few samples to hold a test set out")
        return data
    if config.is_public or "train" not in sources:
        return _rows(sources["test"], config, task, known)
    trained = _rows(sources["train"], config, task, known)
    data = _rows(_with_label_of(trained, sources["test"], config, division), config, task, known)
    if task == "regression":
        return data
    # A small test set may lack a class that the model must still know.
    names = respelt(data.classes, trained.classes, "the test set")
    if not set(names) & set(trained.classes):
        raise InputError(
            f"the test set has the classes {some(names)}, but the training set has "
            f"{some(trained.classes)}. Check that both have their labels in the column data.label"
        )
    return with_classes(data, names, class_order({*names, *trained.classes}))


def require_allowed(data: Dataset, config: DataConfig) -> None:
    if config.offload_allow and data.allowed is None:
        every = " in every file" if data.about.starts else ""
        raise InputError(
            f"offload.allow={config.offload_allow}: {config.path or config.name} has no column "
            f"or array of that name{every}"
        )


def split_off(data: Dataset, hold_out: HoldOut, window: Window | None) -> tuple[Dataset, Dataset]:
    """A device's own rows, as those to train on and those to test on."""
    parts = data, data.subset(slice(0))
    for purpose in ("test split", "validation split")[: 2 if hold_out.validation else 1]:
        if len(data := parts[0]):
            is_held = held_out(data, hold_out.split, hold_out.share, window, purpose)
            parts = data.subset(~is_held), data.subset(is_held)
    return parts


def task_of(config: DataConfig, division: PartitionConfig | None = None) -> str:
    return _task(config, {} if config.is_public else find_sources(config, division), None)


def has_own_test_set(config: DataConfig, division: PartitionConfig | None) -> bool:
    return "test" in find_sources(config, division)


def _task(config: DataConfig, sources: dict[str, Source], known: Spec | None) -> str:
    if known or config.task or config.is_public:
        return known.task if known else config.task or "classification"
    data = with_gaps(prepared(sources.get("train") or sources["test"]), config.missing)
    return "regression" if is_measurement(data, bool(config.horizon)) else "classification"


def _with_label_of(
    trained: Dataset, test: Source, config: DataConfig, division: PartitionConfig | None
) -> Source:
    """A test table may have the training table's label in another place."""
    if trained.about.label not in (prepared(test).columns or ()):
        return test
    return find_sources(config, division, Names(label=trained.about.label))["test"]


def _rows(source: Source, config: DataConfig, task: str, known: Spec | None) -> Dataset:
    data = prepared(source)
    _refuse_unfit(data, config, source.label)
    data = with_gaps(data, config.missing)
    if task == "regression":
        data = as_regression(data, source.label)
    else:
        data = as_classification(data, source.label, known.classes if known else ())
    if config.horizon:
        data = with_past_labels(data)
    if config.is_ordered:
        if source.may_be_one_log and config.split != "group":
            data = as_one_log(data, source.label)
        data = in_order(data, source.label)
    has_label = data.has_label(data.rows)
    if has_label.all():
        return data
    _note_unlabelled(data, int((~has_label).sum()), config, source.label)
    if not config.has_windows:
        return _with_present_owners(data.subset(has_label))
    if data.owners is not None and "" in data.owner_names:  # as in a row of totals
        return _with_present_owners(
            data.subset(data.owners[data.rows] != data.owner_names.index(""))
        )
    return data


def _refuse_unfit(data: Dataset, config: DataConfig, source: str) -> None:
    if data.columns is None and (given := [key for key in _FOR_TABLES if getattr(config, key)]):
        raise InputError(f"data.{given[0]} needs a table, which {source} is not")
    if data.columns == () and not config.horizon:
        raise InputError(
            f"{source} has no feature column beside {data.about.label!r:.80}. To forecast that "
            "column from its past, set data.window and data.horizon"
        )


def _note_unlabelled(data: Dataset, count: int, config: DataConfig, source: str) -> None:
    place = data.about.first_unlabelled
    is_most = 2 * data.about.unlabelled >= len(data.x) and not config.has_windows
    if count == len(data) or (is_most and not data.about.starts):
        raise InputError(
            f"{place or source}: the value is missing, as it is in {count:,} rows. "
            "If this is not the labels' column, name that as data.label=NAME"
        )
    fate = "serve only as features" if config.has_windows else "are left out"
    first = f", the first at {place.removeprefix(f'{source}, ')}" if place else ""
    _log.warning("%s: %s row(s) with no label %s%s", source, f"{count:,}", fate, first)


def _with_present_owners(data: Dataset) -> Dataset:
    """An owner that has none of these rows is no device."""
    if data.owners is None:
        return data
    is_present = np.bincount(data.owners[data.rows], minlength=len(data.owner_names)) > 0
    numbers = np.maximum(np.cumsum(is_present) - 1, 0).astype(np.uint32)
    names = tuple(np.array(data.owner_names, dtype=object)[is_present])
    return replace(data, owners=numbers[data.owners], owner_names=names)


def _testing(data: Dataset, config: DataConfig) -> Array:
    return held_out(data, config.split_by, config.test_share, Window.of(config))


def _validating(data: Dataset, config: DataConfig) -> Array:
    share = config.test_share
    if not config.has_windows:  # a smaller share could leave each recording less than a window
        share = min(share, _MOST_VALIDATION_SAMPLES / len(data))
    return held_out(data, config.split_by, share, Window.of(config), "validation split")
