"""scores.csv: how the model did on each device's own samples, at that device's last test."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...common._text.values import as_text
from .damage import cut_short

NAME = "scores.csv"


def with_absent(scores: dict[str, Any], earlier: Mapping[str, Any]) -> dict[str, Any]:
    """A device that cannot test any more, as when its battery is empty, keeps its last score."""
    absent = {
        name: {"round": earlier.get("tested_round")} | own
        for name, own in earlier.get("devices", {}).items()
        if name not in scores["devices"]
    }
    return scores | {"devices": scores["devices"] | absent} if absent else scores


def encode(scores: Mapping[str, Any], task: str) -> bytes:
    """The worst device comes first."""
    columns = ["test_samples", "loss", *(["r2", "mae"] if task == "regression" else ["accuracy"])]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["device", *columns, "round"])
    for name, own in _worst_first(scores):
        when = own.get("round", scores.get("tested_round"))
        writer.writerow([as_text(name), *(own.get(column) for column in columns), when])
    return text.getvalue().encode()


def summed_up(scores: Mapping[str, Any]) -> dict[str, Any]:
    """For summary.json, where the worst device stands in for the list of all."""
    summary = {name: value for name, value in scores.items() if name != "devices"}
    if devices := _worst_first(scores):
        name, own = devices[0]
        summary |= {
            "tested_devices": sum("round" not in one for _, one in devices),
            "worst_device": name,
            "worst_score": _score(own),
        }
        if "round" in own:
            summary["worst_round"] = own["round"]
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
