"""summary.json: why a run stopped, and its totals."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ...common._errors import InputError
from ...common._files import write_atomically
from .rows import RoundRecord

FORMAT = 4  # of the whole run folder


_LATEST = (
    "loss", "accuracy", "r2", "mae", "exposure", "earlier_exposure", "epsilon", "private_devices",
    "privacy_delta",
)  # fmt: skip
_SUMMED = (
    "time_s", "wall_s", "energy_j", "edge_energy_j", "sent_bytes", "upload_bytes", "download_bytes",
    "download_s", "edge_train_s", "train_j", "send_j", "listen_j", "idle_j", "total_j",
)  # fmt: skip
_ENERGY_PARTS = {
    "train_j": "training",
    "send_j": "sending",
    "listen_j": "listening",
    "idle_j": "idle",
    "edge_energy_j": "the edge",
}


class Totals:
    """Running sums, so that a round costs the same however many came before it."""

    def __init__(self, rounds: Iterable[RoundRecord] = ()) -> None:
        self.sums: dict[str, float] = dict.fromkeys(_SUMMED, 0)
        self._unknown: set[str] = set()  # an earlier release did not record them
        self._worst_budget_use: float | None = None
        self._last: RoundRecord | None = None
        for record in rounds:
            self.add(record)

    def add(self, record: RoundRecord) -> None:
        for name in _SUMMED:
            if (value := getattr(record, name)) is None:
                self._unknown.add(name)
            self.sums[name] += value or 0
        self._worst_budget_use = max(self._worst_budget_use or 0, record.worst_budget_use)
        self._last = record

    def figures(self) -> dict[str, Any]:
        last = self._last
        return {
            "rounds": last.round if last else 0,
            **{name: last and getattr(last, name) for name in _LATEST},
            **self.sums | dict.fromkeys(self._unknown),
            "worst_budget_use": self._worst_budget_use,
        }


def write_summary(folder: Path, content: Mapping[str, object]) -> None:
    text = json.dumps({"format": FORMAT, **content}, indent=2)
    write_atomically(folder / "summary.json", f"{text}\n".encode())


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty until the run has begun."""
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except ValueError:
        summary = None
    if not (isinstance(summary, dict) and isinstance(summary.get("format"), int)):
        raise InputError(f"{path} is damaged; restore it, or write it again with resume={folder}")
    return summary


def runs_in(path: Path) -> list[Path]:
    """The folder itself, or the runs of a sweep in their order."""
    if (path / "summary.json").exists():
        return [path]
    files = (*path.glob("*/summary.json"), *path.glob("*/checkpoint.zip"))
    return sorted({file.parent for file in files}, key=lambda run: (len(run.name), run.name))


def own_exposure(summary: Mapping[str, Any]) -> float:
    """The share of the samples that left their device for the first time in this run."""
    return max(summary["exposure"] - (summary.get("earlier_exposure") or 0), 0)


def whose_epsilon(summary: Mapping[str, Any]) -> str:
    private, members = summary["private_devices"], summary.get("members", 0)
    whose = "on every device"
    if private < members:
        whose = f"on {private} of {members} devices, while the others add no noise"
    return f"{whose}, with a delta of {summary['privacy_delta']:g}"


def energy_parts(summary: Mapping[str, Any]) -> dict[str, float]:
    """The joules that are not 0, by what they went on. An older run does not tell all apart."""
    parts = {name: summary.get(key) for key, name in _ENERGY_PARTS.items()}
    if summary.get("send_j") is None:
        parts = {"the devices": summary["energy_j"]} | parts
    return {name: joules for name, joules in parts.items() if joules}


def energy_division(summary: Mapping[str, Any], shown: Callable[[float], str]) -> str:
    return ", ".join(f"{name} {shown(j)} J" for name, j in energy_parts(summary).items())
