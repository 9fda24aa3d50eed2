"""A forecast's saved model: its best round on held-out rows, or else a repeat of the last value.

Training goes on from its own weights in either case, and `loss` stays that of the training.
"""

from collections.abc import Callable
from typing import Any

from ..common._array import Array

Scores = dict[str, Any]
Repeat = Callable[[Array], Array | None]  # gives the weights that repeat the last value, if any do

_CLEARLY = 0.93  # of the last value's error; a smaller gain often does not last


def best_forecast(
    weights: Array, scores: Scores, kept: Array | None, kept_scores: Scores, repeat: Repeat
) -> tuple[Array | None, Scores]:
    """The weights to save in place of this round's, and their scores. Others get None."""
    if "check_mae" not in scores:
        return None, scores
    has_best = kept is not None and not kept_scores.get("repeats_last_value")
    if _error(scores) < (_error(kept_scores) if has_best else _CLEARLY):
        return weights, scores
    if has_best:
        return kept, kept_scores | {"loss": scores["loss"]}
    if (repeating := repeat(weights)) is None:
        return None, scores
    each = {name: _of_repeat(own) for name, own in scores.get("devices", {}).items()}
    changes = {"repeats_last_value": True} | ({"devices": each} if each else {})
    return repeating, _of_repeat(scores) | changes


def _error(scores: Scores) -> float:
    """As a share of the last value's, since the devices that tell their scores may change."""
    last = scores["check_last_value_mae"]
    return scores["check_mae"] / last if last else float("inf")


def _of_repeat(scores: Scores) -> Scores:
    return scores | {name: scores.get(f"last_value_{name}", 0.0) for name in ("r2", "mae", "rmse")}
