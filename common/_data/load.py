"""From the `data` settings to a training set or a test set. Each side loads only its own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .._array import Array
from .._errors import InputError
from .._seeds import generator
from .._settings.schema import DataConfig
from .arrays import idx_sources, npz_sources
from .cache import Source, class_order, prepared
from .dataset import Dataset
from .public import public_sources
from .table import table_source


def training_set(config: DataConfig, *, hold_out: bool) -> Dataset:
    """With `hold_out`, a source without a test set leaves some of its samples to be one."""
    sources = _sources(config)
    if "train" not in sources:
        raise InputError(f"{config.path} has a test set but no training set")
    data = prepared(sources["train"])
    if hold_out and "test" not in sources:
        return data.subset(~_held_out(data, config.test_share))
    return data


def test_set(config: DataConfig, *, hold_out: bool) -> Dataset:
    """Without `hold_out`, a source without a test set is one as a whole."""
    sources = _sources(config)
    if "test" not in sources:
        data = prepared(sources["train"])
        if hold_out:
            data = data.subset(_held_out(data, config.test_share))
        if not len(data):
            raise InputError(f"{config.path} has too few samples to hold a test set out")
        return data
    data = prepared(sources["test"])
    if config.is_public or "train" not in sources:
        return data
    # A small test set may lack a class that the model must still know.
    classes = class_order({*data.classes, *prepared(sources["train"]).classes})
    lookup = np.array([classes.index(name) for name in data.classes], dtype=np.uint16)
    return replace(data, labels=lookup[data.labels], classes=classes)


def _sources(config: DataConfig) -> dict[str, Source]:
    if config.path is None:
        return public_sources(config)
    sources = _own_sources(config.path, config)
    if config.test_path:
        tests = _own_sources(config.test_path, config)
        sources["test"] = tests.get("test") or tests["train"]
    return sources


def _own_sources(path: Path, config: DataConfig) -> dict[str, Source]:
    if not path.exists():
        raise InputError(f"there is no {path}; check data.path and data.test_path")
    if config.name == "csv":
        return {"train": table_source(path, config)}
    if config.name == "image_folder":
        from .images import image_sources  # only this needs Pillow

        return image_sources(path, config)
    return idx_sources(path) if config.name == "idx" else npz_sources(path)


def _held_out(data: Dataset, share: float) -> Array:
    """The same part of each class, and the same whatever the run's seed, so that runs compare."""
    shuffled = generator(0, "test split").permutation(len(data))
    by_class = shuffled[np.argsort(data.y[shuffled], kind="stable")]
    held = np.zeros(len(data), dtype=bool)
    held[by_class] = np.diff(np.floor(np.arange(len(data) + 1) * share + 1e-9)) > 0
    return held
