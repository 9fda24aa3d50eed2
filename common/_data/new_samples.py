"""New samples for a trained model. A table need not have labels, and may have other columns."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._settings.learning import DataConfig
from .align import encoded, respelt
from .cache import Block, Source, prepared
from .dataset import NO_LABEL, Dataset
from .labels import with_classes, with_gaps, with_past_labels
from .logs.order import as_one_log, in_order
from .readers.arrays import unlabelled_array
from .readers.folders import data_files
from .source_facts import FIRST_CODE, About
from .sources import joined, kind_of
from .spec import Spec


def unseen_rows(config: DataConfig, spec: Spec, known: About, cache: Path) -> Dataset:
    """Those of `config.path`, with the labels that the run knows. `known` is the run's table."""
    assert config.path
    if spec.window:
        config = config.model_copy(update={"window": spec.window.rows})
    data = prepared(_source(config.path, config, spec, known), cache)  # type: ignore[arg-type]
    data = with_known_labels(with_gaps(data, [*spec.missing, *config.missing]), spec, config.path)
    if spec.window and spec.window.horizon:
        data = with_past_labels(data)
    if spec.window:
        data = in_order(as_one_log(data, config.path), config.path)
    return encoded(data, spec, str(config.path), "the run", strict=False)


def with_known_labels(data: Dataset, spec: Spec, source: object) -> Dataset:
    """Each label is judged alone. One that the run does not know becomes a gap."""
    if spec.target:
        values = np.full(len(data), np.nan) if data.values is None else data.values
        return replace(data, labels=np.where(values < FIRST_CODE, values, np.nan), classes=())
    if data.labels.dtype.kind == "f":
        data = replace(data, labels=np.full(len(data), NO_LABEL, dtype=np.uint16))
    names = respelt(data.classes, spec.classes, str(source), keeps_apart=False)
    return with_classes(data, names, spec.classes)


def _source(path: Path, config: DataConfig, spec: Spec, known: About) -> Source:
    kind = kind_of(path)
    if kind == "npz" and not spec.window:
        return unlabelled_array(path)
    if kind == "image_folder" and len(spec.shape) == 3 and spec.shape[1] == spec.shape[2]:
        from .readers.images import unlabelled_images

        form = {"image_size": spec.shape[1], "grey": spec.shape[0] == 1}
        depth = {"full_depth": spec.dtype != "uint8"}
        return unlabelled_images(path, config.model_copy(update=form | depth))
    if kind == "files" and spec.columns:
        files, others = data_files(path)
        return joined(path, {file: _table(file, config, spec, known) for file in files}, others)
    if kind != "csv" or not (spec.columns or len(spec.shape) == 1):
        wanted = "a table" if spec.columns else f"images or an array, of the shape {spec.shape}"
        raise InputError(f"the run's model needs {wanted}, which {path} is not")
    return _table(path, config, spec, known if spec.columns else About(has_header=False))


def _table(path: Path, config: DataConfig, spec: Spec, known: About) -> Source:
    def read(about: About) -> Iterator[Block]:
        from .readers.table import read_features

        return read_features(path, config, spec, known, about)

    return Source(str(path), [path], read)
