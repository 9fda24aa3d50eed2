"""scores.csv: how the last model did on each device's own test samples."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...common._text.values import as_text
from .damage import cut_short

NAME = "scores.csv"


def encode(scores: Mapping[str, Any], task: str) -> bytes:
    """The worst device comes first."""
    columns = ["test_samples", "loss", *(["r2", "mae"] if task == "regression" else ["accuracy"])]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["device", *columns])
    for name, own in _worst_first(scores):
        writer.writerow([as_text(name), *(own.get(column) for column in columns)])
    return text.getvalue().encode()


def summed_up(scores: Mapping[str, Any]) -> dict[str, Any]:
    """For summary.json, where the worst device stands in for the list of all."""
    summary = {name: value for name, value in scores.items() if name != "devices"}
    if devices := _worst_first(scores):
        name, own = devices[0]
        summary |= {
            "tested_devices": len(devices),
            "worst_device": name,
            "worst_score": _score(own),
        }
    return summary


def read_scores(folder: Path, summary: Mapping[str, Any]) -> list[dict[str, str]]:
    text = path.read_bytes() if (path := folder / NAME).exists() else b""
    whole_lines = text[: text.rfind(b"\n") + 1].decode("utf-8-sig", errors="replace")
    rows = list(csv.DictReader(io.StringIO(whole_lines, newline="")))
    # While a run goes on, this file may be a save ahead of its summary.
    if len(rows) < summary.get("tested_devices", 0) and summary["stop_reason"] != "running":
        raise cut_short(path)
    return [row | {"device": row["device"].removeprefix("'")} for row in rows]


def _worst_first(scores: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    return sorted(scores.get("devices", {}).items(), key=lambda item: _score(item[1]))


def _score(own: Mapping[str, Any]) -> float:
    return own.get("r2", own.get("accuracy", 0.0))
