"""What a run has spent by the time it reaches a target accuracy."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from ...common._settings.schema import CompareConfig
from ...server._records.rows import RoundRecord
from ...server._stopping import HOLD_ROUNDS, holds

SUMMED = ("time_s", "energy_j", "edge_energy_j", "upload_bytes", "sent_bytes")
OBJECTIVES = {"time": "time_s", "energy": "total_j", "score": "score"}


def goal_name(settings: CompareConfig, is_regression: bool) -> str:
    if settings.objective == "score":
        return "for the best score"
    target = settings.target
    return f"to an r2 of {target:g}" if is_regression else f"to {100 * target:g}% accuracy"


def held_score(rounds: Sequence[RoundRecord]) -> float | None:
    """The highest target that the run has reached."""
    scores = [record.score for record in rounds if record.score is not None]
    starts = range(len(scores) - HOLD_ROUNDS + 1)
    return max((min(scores[i : i + HOLD_ROUNDS]) for i in starts), default=None)


def to_end(rounds: Sequence[RoundRecord], target: float, most_s: float | None) -> dict[str, Any]:
    """The costs of the rounds that ended in time, with the best score among them."""
    ends_s = accumulate(record.time_s for record in rounds)
    in_time = rounds[: sum(end_s <= (most_s or math.inf) for end_s in ends_s)]
    scores = (record.score for record in in_time if record.score is not None)
    has_reached = to_target(in_time, target)["reached"]
    return to_target(in_time, math.inf) | {
        "reached": has_reached,
        "score": max(scores, default=None),
    }


def to_target(rounds: Sequence[RoundRecord], target: float) -> dict[str, Any]:
    """Up to the first of three tests in a row on target. For a miss, up to the last round."""
    tested = [record for record in rounds if record.score is not None]
    starts = range(len(tested))
    first = next((i for i in starts if holds(tested[i : i + HOLD_ROUNDS], target)), None)
    spent = rounds if first is None else rounds[: tested[first].round]
    downloads: list[Any] = [record.download_bytes for record in spent]  # older runs lack them
    return {
        "reached": first is not None,
        "rounds": len(spent),
        **{name: sum(getattr(record, name) for record in spent) for name in SUMMED},
        "exposure": spent[-1].exposure if spent else 0.0,
        "accuracy": spent[-1].accuracy if spent else None,
        "total_j": sum(record.total_j for record in spent),
        "download_bytes": None if None in downloads else sum(downloads),
        "listen_j": sum(record.listen_j or 0 for record in spent),
        "idle_j": sum(record.idle_j or 0 for record in spent),
        "r2": spent[-1].r2 if spent else None,
        "mae": spent[-1].mae if spent else None,
        "epsilon": spent[-1].epsilon if spent else None,
        "score": spent[-1].score if spent else None,
    }
