"""summary.json: why a run stopped, and its totals."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...common._files import write_atomically
from .rows import RoundRecord

FORMAT = 2  # of the whole run folder


def summarise(
    folder: Path,
    rounds: Sequence[RoundRecord],
    about: Mapping[str, object],
    scores: Mapping[str, object],
) -> None:
    last = rounds[-1] if rounds else None
    summary = {
        "format": FORMAT,
        **about,
        "rounds": len(rounds),
        "loss": last.loss if last else None,
        "accuracy": last.accuracy if last else None,
        "exposure": last.exposure if last else None,
        "time_s": sum(r.time_s for r in rounds),
        "wall_s": sum(r.wall_s or 0 for r in rounds) or None,
        "energy_j": sum(r.energy_j for r in rounds),
        "worst_budget_use": max((r.worst_budget_use for r in rounds), default=None),
        "sent_bytes": sum(r.sent_bytes for r in rounds),
        **scores,
    }
    write_atomically(folder / "summary.json", (json.dumps(summary, indent=2) + "\n").encode())


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty until the run has begun."""
    try:
        return json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    except FileNotFoundError:
        return {}
