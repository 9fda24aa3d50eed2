"""What looks like a slip in a user's data, though it may be meant. So these are only notes."""

import logging
from collections import Counter

import numpy as np

from .._text.tables import column_key
from .dataset import Dataset, some

_NO_LABEL = {"?", "-", "na", "n/a", "#n/a", "nan", "null"}
_IDS = {"id", "index", "row"}

_log = logging.getLogger(__name__)


def note_suspicious(*parts: Dataset) -> None:
    """The parts, such as a training and a test set, have the same classes and columns."""
    classes, columns = parts[0].classes, parts[0].columns or ()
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
    if ids := [name for name in columns if _is_id(column_key(name))]:
        _log.warning("%s is used as a feature; data.ignore=[NAME] leaves a column out", some(ids))


def _is_id(key: str) -> bool:
    return key in _IDS or key.endswith("_id")
