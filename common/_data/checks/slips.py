"""Labels that look like slips, and ids among the features."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ..._text.names import column_key, some
from ..._text.values import is_number
from ..dataset import Dataset
from ..source_facts import MOST_LEVELS

_NO_LABEL = {"?", "-", "na", "n/a", "#n/a", "nan", "null"}
_IDS = {"id", "index", "row"}


def slips(columns: Sequence[str], *parts: Dataset) -> Iterator[str]:
    """The parts, such as a training and a test set, have the same classes."""
    if parts and (classes := parts[0].classes):
        labels = np.concatenate([part.y for part in parts])
        counts = np.bincount(labels, minlength=len(classes))[: len(classes)]
        is_rare = (counts > 0) & (counts <= 2) & (counts.max() >= 10)
        alike = Counter(name.casefold() for name in classes)
        suspects = {
            "have only one or two samples": [classes[i] for i in np.flatnonzero(is_rare)],
            "differ only in letter case": [n for n in classes if alike[n.casefold()] > 1],
            "may stand for a missing label": [n for n in classes if n.casefold() in _NO_LABEL],
        }
        for reason, names in suspects.items():
            if names:
                yield f"these labels count as classes, but {reason}: {some(names)}"
    if ids := [name for name in columns if _is_id(name)]:
        yield f"{some(ids)} looks like an id, but is a feature unless data.ignore=[NAME] names it"


def numbers_as_classes(classes: Sequence[str]) -> Iterator[str]:
    if (numbers := sum(map(is_number, classes))) > max(MOST_LEVELS, len(classes) / 2):
        yield (
            f"the label has {numbers:,} different numbers, and each counts as a class. If they are "
            "measurements, set data.task=regression; data.task=classification ends this note"
        )


def _is_id(name: str) -> bool:
    key = column_key(name)
    return key in _IDS or key.endswith("_id") or bool(re.search(r"[a-z](Id|ID)$", name))
