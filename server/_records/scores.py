"""How well a model does on the test set, beyond its accuracy."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common._array import Array

MOST_CONFUSED_CLASSES = 100  # a larger confusion matrix is not kept


def scores(labels: Array, guesses: Array, classes: Sequence[str]) -> dict[str, Any]:
    """The keys of summary.json. A class that the test set lacks has no recall."""
    counts = np.bincount(labels, minlength=len(classes))
    right = np.bincount(labels[labels == guesses], minlength=len(classes))
    present = np.flatnonzero(counts)
    recall = right[present] / counts[present]
    confusion = None
    if (size := len(classes)) <= MOST_CONFUSED_CLASSES:
        pairs = np.bincount(labels.astype(int) * size + guesses, minlength=size * size)
        confusion = {"classes": list(classes), "counts": pairs.reshape(size, size).tolist()}
    return {
        "test_samples": len(labels),
        "majority_class": classes[int(counts.argmax())],
        "majority_accuracy": float(counts.max() / len(labels)),
        "balanced_accuracy": float(recall.mean()),
        "recall": {
            classes[i]: value for i, value in zip(present.tolist(), recall.tolist(), strict=True)
        },
        "confusion": confusion,
    }


def majority_warning(summary: Mapping[str, Any]) -> str | None:
    """A sentence, if the accuracy is not above the majority's by at least its standard error."""
    if (share := summary.get("majority_accuracy")) is None or summary["accuracy"] is None:
        return None
    if summary["accuracy"] > share + math.sqrt(share * (1 - share) / summary["test_samples"]):
        return None
    same = "the same, " if summary["accuracy"] == share else ""
    return (
        f"The model is no better than the majority: always answering "
        f"{summary['majority_class']!r} scores {same}{share:.1%}."
    )
