"""Checks of a user's labels and columns. What may be meant after all gets only a note."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._text.names import column_key, some
from .._text.values import is_number
from .dataset import Dataset

_NO_LABEL = {"?", "-", "na", "n/a", "#n/a", "nan", "null"}
_IDS = {"id", "index", "row"}

_log = logging.getLogger(__name__)


def require_classes(data: Dataset, source: object) -> None:
    """Refuse labels that are measurements or ids. They show as many classes with one sample."""
    counts = np.bincount(data.labels, minlength=len(data.classes))
    classes, lone = int((counts > 0).sum()), int((counts == 1).sum())
    column = f"the column {data.about.label!r}" if data.about.label else "the labels"
    another = "; data.label=NAME chooses another column" if data.about.label else ""
    if len(data.classes) < 2:
        raise InputError(f"{source} has only the class {some(data.classes)}{another}")
    if all(is_number(name) or name.casefold() in _NO_LABEL for name in data.classes):
        has_fractions = any("." in name or "," in name for name in data.classes)
        is_measured = classes > 200 or (classes > 20 and lone > classes / 10)
        if is_measured if has_fractions else classes > 50 and lone > classes / 4:
            raise InputError(
                f"{source}: there are {classes:,} different numbers in {column}. That is "
                f"regression, and mecfl trains classifiers. Group them into classes{another}"
            )
    elif data.columns and classes > max(20, len(data.labels) / 2):
        raise InputError(
            f"{source}: there are {classes:,} different values in {column}, so it holds names, "
            f"ids or dates, and not classes{another}"
        )


def note_suspicious(columns: Sequence[str], *parts: Dataset) -> None:
    """The parts, such as a training and a test set, have the same classes."""
    classes = parts[0].classes
    counts = np.bincount(np.concatenate([part.y for part in parts]), minlength=len(classes))
    is_rare = (counts > 0) & (counts <= 2) & (counts.max() >= 10)
    alike = Counter(name.casefold() for name in classes)
    suspects = {
        "have only one or two samples": [classes[i] for i in np.flatnonzero(is_rare)],
        "differ only in letter case": [name for name in classes if alike[name.casefold()] > 1],
        "may stand for a missing label": [name for name in classes if name.casefold() in _NO_LABEL],
    }
    for reason, names in suspects.items():
        if names:
            _log.warning("these labels count as classes, but %s: %s", reason, some(names))
    if ids := [name for name in columns if _is_id(name)]:
        _log.warning(
            "%s looks like an id, but is a feature unless data.ignore=[NAME] names it", some(ids)
        )


def _is_id(name: str) -> bool:
    key = column_key(name)
    return key in _IDS or key.endswith("_id") or bool(re.search(r"[a-z](Id|ID)$", name))
