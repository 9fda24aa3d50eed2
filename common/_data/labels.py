"""What a source's labels are: classes, or numbers to predict. Gaps among them are marked."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._array import Array
from .._errors import InputError
from .._text.names import respellings, some
from .._text.values import is_missing, is_number
from .cache import class_order
from .dataset import NO_LABEL, Dataset, blocks
from .source_facts import FIRST_CODE, MOST_LEVELS, Column, stored_cell
from .spec import MAX_CLASSES

_THIN = 0.25  # of the mean count; the counts at an end of a measurement's range are below it

_log = logging.getLogger(__name__)


def is_measurement(data: Dataset, is_forecast: bool = False) -> bool:
    """Whether a table's labels are numbers to predict, judged by how often each comes up."""
    if data.columns is None:
        return False
    numbers = [name for name in data.classes if is_number(name)]
    if is_forecast and 2 * len(numbers) > len(data.classes):
        return len(numbers) > MOST_LEVELS or _has_fractions(data)
    counts = _numeric_counts(data)
    if _cannot_be_classes(data) or counts is None or len(counts) <= 50:
        return _cannot_be_classes(data)
    end = len(counts) // 10
    is_whole = not _has_fractions(data)
    return is_whole and bool(min(counts[:end].mean(), counts[-end:].mean()) < _THIN * counts.mean())


def require_classes(data: Dataset, source: object) -> None:
    """Refuse labels that are measurements or ids. They show as many classes with one sample."""
    column = f"the column {data.about.label!r}" if data.about.label else "the labels"
    another = "; data.label=NAME chooses another column" if data.about.label else ""
    classes = len(_counts(data))
    if len(data.classes) < 2:
        raise InputError(f"{source} has only the class {some(data.classes)}{another}")
    if _cannot_be_classes(data):
        raise InputError(
            f"{source}: there are {classes:,} different numbers in {column}. To predict them, "
            f"set data.task=regression, or else group them into classes{another}"
        )
    is_text = _numeric_counts(data) is None
    if is_text and data.columns and classes > max(20, int(_counts(data).sum()) / 2):
        raise InputError(
            f"{source}: there are {classes:,} different values in {column}, so it holds names, "
            f"ids or dates, and not classes{another}"
            + (f". If they are numbers, fix {word}" if (word := _stray_word(data)) else "")
        )


def as_regression(data: Dataset, source: object) -> Dataset:
    column = data.about.label_column
    if data.values is None:
        raise InputError(f"{source}: regression needs labels that are numbers, and not names")
    if column and column.first_word:
        raise InputError(
            f"{column.first_word}, but regression needs numbers as labels. Fix it, name a code "
            "for a gap with data.missing=[CODE], or choose another data.label"
        )
    return replace(data, labels=data.values, classes=())


def as_classification(data: Dataset, source: object, known: Sequence[str]) -> Dataset:
    """A class that a folder's files spell in two ways is one, unless both are `known`."""
    if data.labels.dtype.kind == "f":
        many = f"over {MAX_CLASSES:,} different values" if data.columns else "fractions"
        raise InputError(
            f"{source}: its labels have {many}, so they are no classes. To predict them, set "
            "data.task=regression"
        )
    starts = [*data.about.starts.values(), len(data.x)]
    files = [np.unique(data.labels[start:end]) for start, end in pairwise(starts)]
    spelt = [[data.classes[i] for i in file if i != NO_LABEL] for file in files]
    merged = {a: b for a, b in respellings(spelt).items() if not (a in known and b in known)}
    if not merged:
        return data
    _log.warning(
        "in %s, the labels %s count as %s", source, some([*merged]), some([*merged.values()])
    )
    names = [merged.get(name, name) for name in data.classes]
    return with_classes(data, names, class_order(set(names)))


def with_classes(data: Dataset, names: Sequence[str], classes: tuple[str, ...]) -> Dataset:
    """Number the labels by `classes`. `names` has the name there of each of the data's classes.

    Rows whose name is not among them have no label afterwards.
    """
    if tuple(names) == classes:
        return replace(data, classes=classes)
    position = {name: index for index, name in enumerate(classes)}
    lookup = np.full(NO_LABEL + 1, NO_LABEL, dtype=np.uint16)
    lookup[: len(names)] = [position.get(name, NO_LABEL) for name in names]
    return replace(data, labels=lookup[data.labels], classes=classes)


def with_gaps(data: Dataset, missing: Sequence[str]) -> Dataset:
    """The table with these values as gaps, in its features and its labels alike."""
    about = data.about
    if not missing or about.label_column is None or data.values is None:
        return data
    codes = tuple(set(map(stored_cell, missing)))
    columns = [*about.columns, about.label_column]
    found = np.zeros((len(codes), len(columns)), dtype=int)
    for block in blocks(data):
        cells = data.x[block][data.has_label(block)] if about.unlabelled else data.x[block]
        found += [(cells == code).sum(0) for code in codes]
    *columns, label = (_without(column, codes, found[:, at]) for at, column in enumerate(columns))
    values = np.where(np.isin(data.values, codes), np.nan, data.values)
    data = replace(
        data,
        about=about.model_copy(update={"columns": columns, "label_column": label}),
        values=values,
        gap_codes=codes,
    )
    if data.labels.dtype.kind == "f":
        return replace(data, labels=values)
    kept = tuple(name for name in data.classes if stored_cell(name.replace(",", ".")) not in codes)
    return with_classes(data, data.classes, kept)


def with_past_labels(data: Dataset) -> Dataset:
    """For a forecast: the label's column is a feature too, and a category if it holds classes."""
    about, label = data.about, data.about.label_column
    if label is None or about.label is None or data.columns is None:
        return data
    label = label.model_copy(update={"is_nominal": bool(data.classes)})
    about = about.model_copy(update={"columns": [*about.columns, label]})
    return replace(data, about=about, columns=(*data.columns, label.title))


def _without(column: Column, codes: Sequence[float], counts: Array) -> Column:
    is_word = np.array(codes) >= FIRST_CODE
    words = max(column.words - int(counts[is_word].sum()), 0)
    texts = {code: text for code, text in column.texts.items() if code not in codes}
    first_word = column.first_word if words or column.dates else ""
    gone = [repr(text) for code, text in column.texts.items() if code in codes]
    if texts and any(text in first_word for text in gone):
        first_word = f"column {column.title}: {next(iter(texts.values()))[:60]!r} is not a number"
    changes = {
        "numbers": column.numbers - int(counts[~is_word].sum()),
        "gaps": column.gaps + int(counts.sum()),
        "words": words,
        "misspelt": min(column.misspelt, words),
        "texts": texts,
        "first_word": first_word,
    }
    return column.model_copy(update=changes)


def _counts(data: Dataset) -> Array:
    """Of each class that the whole source has."""
    counts = np.bincount(data.labels, minlength=len(data.classes))[: len(data.classes)]
    return counts[counts > 0]


def _numeric_counts(data: Dataset) -> Array | None:
    """The same in the order of their numbers, and without gaps. None if a label is text."""
    if not data.classes or not all(is_number(n) or is_missing(n) for n in data.classes):
        return None
    counts = np.bincount(data.labels, minlength=len(data.classes))[: len(data.classes)]
    return counts[(counts > 0) & np.array(list(map(is_number, data.classes)))]


def _has_fractions(data: Dataset) -> bool:
    return any("." in name or "," in name for name in filter(is_number, data.classes))


def _cannot_be_classes(data: Dataset) -> bool:
    if data.labels.dtype.kind == "f":
        return True
    if _numeric_counts(data) is None:
        return False
    counts = _counts(data)
    classes, lone = len(counts), int((counts == 1).sum())
    if _has_fractions(data):
        return classes > 200 or (classes > 20 and lone > classes / 10)
    return classes > 50 and lone > classes / 4


def _stray_word(data: Dataset) -> str:
    """The place of the first word among labels that are mostly numbers."""
    column = data.about.label_column
    return column.first_word if column and column.numbers > column.words else ""
