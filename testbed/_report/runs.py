"""Run folders, read back."""

import csv
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import yaml

from ...common._array import Array
from ...common._errors import InputError
from ...common._settings.fields import NO_BUDGET_J, flat
from ...common._text.bounded_yaml import bounded_yaml
from ...server._records import member_table
from ...server._records.console import REASONS
from ...server._records.damage import check_devices, check_settings, cut_short, whole_rounds
from ...server._records.rows import RoundRecord
from ...server._records.scores import is_regression
from ...server._records.summary import FORMAT, read_summary, runs_in
from .device_table import DeviceTable
from .naming import part_name

_NOT_SHOWN = ("search", "compare", "format", "command", "script_from", "unused")  # of config.yaml
MOST_DEVICES = 1000  # that a page lists
_MOST_ROUNDS = 250  # that a chart of that many devices shows; with fewer it has up to 1,000


@dataclass(frozen=True)
class Run:
    path: Path
    summary: dict[str, Any]
    settings: dict[str, str]
    rounds: list[RoundRecord]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Only the rounds that its summary counts are read, so it may still be running."""
        with _readable(path):
            if not (summary := read_summary(path)):
                raise cut_short(path / "summary.json")
            if summary["format"] > FORMAT:
                raise InputError(f"{path} is of a newer mecfl; upgrade")
            rounds = whole_rounds(path, summary)
            check_settings(path, summary["format"])
            saved = yaml.safe_load(bounded_yaml((path / "config.yaml").read_text("utf-8")))
            settings = as_settings(saved)
            if summary["command"] == "app":
                settings = {"strategy": summary["strategy"]} | settings
                settings["policy"] = settings["policy"].replace("hybrid", "edge_first")
            return cls(path, summary, settings, [_upgraded(row, settings) for row in rounds])

    @cached_property
    def devices(self) -> DeviceTable:
        with _readable(self.path):
            table = DeviceTable(path := self.path / "devices.csv", len(self.rounds))
        check_devices(path, table.round.tolist(), self.rounds)
        return table

    @property
    def is_finished(self) -> bool:
        has_ended = self.summary["stop_reason"] not in ("running", "failed", "interrupted")
        return has_ended and bool(self.rounds)

    @property
    def state(self) -> str:
        reason = self.summary["stop_reason"]
        return (REASONS | {"rounds": "finished"}).get(reason, reason)

    @property
    def named_settings(self) -> dict[str, str]:
        """With the number of devices that took part, since more may join than were asked for."""
        devices = max(len(self.names) if self.rounds else 0, int(self.settings["cell.devices"]))
        return self.settings | {"cell.devices": str(devices)}

    @property
    def is_regression(self) -> bool:
        return is_regression(self.summary)

    @property
    def has_budgets(self) -> bool:
        return bool((self.devices["budget_j"] < NO_BUDGET_J).any())

    @property
    def score_name(self) -> str:
        return "r2" if self.is_regression else "Accuracy"

    @property
    def names(self) -> list[str]:
        return self.devices.names

    @cached_property
    def shown_rounds(self) -> Array:
        """All rounds, or evenly spaced ones of a long run."""
        count = len(self.rounds)
        most = _MOST_ROUNDS * min(max(MOST_DEVICES // max(len(self.names), 1), 1), 4)
        # As a live run grows, the stride stays as it is for long, and so does the reader's round.
        stride = 2 ** max(math.ceil(math.log2(max(count, 1) / most)), 0)
        return np.union1d(np.arange(1, count + 1, stride), np.arange(1, count + 1)[-1:])

    @cached_property
    def last_worked(self) -> int:
        """The place among `shown_rounds` of the last in which a device worked."""
        worked = np.isin(self.shown_rounds, self.devices.round[self.devices.trained])
        return int(np.flatnonzero(worked).max(initial=0))

    @cached_property
    def listed(self) -> Array:
        """The places among `names` of the devices on the page: all, or those that spent most."""
        spent_j = sum(self.joules(len(self.rounds)).values())
        return np.sort(np.argsort(-spent_j, kind="stable")[:MOST_DEVICES])

    def joules(self, rounds: int) -> dict[str, Array]:
        """What each device spent in the first so many rounds, by what it went on."""
        rows = self.devices
        sending, listening = rows.total("send_j", rounds), rows.total("listen_j", rounds)
        work = rows.total("energy_j", rounds) + rows.total("unreported_j", rounds)
        idle = self._idle_j(rounds)
        return {
            "Training": work - sending,
            "Sending": sending,
            "Listening": listening,
            "Idle": idle,
        }

    def worst_device_j(self, rounds: int) -> float | None:
        return float(np.max(sum(self.joules(rounds).values()), initial=0)) if rounds else None

    def _idle_j(self, rounds: int) -> Array:
        """A device that is not selected has no row in devices.csv, but idles all the same."""
        if not self.summary.get("idle_j"):
            return np.zeros(len(self.names))
        starts_s, idle_j = np.append(0, self.by_round("time_s").cumsum()), {}
        path = self.path / member_table.NAME
        with _readable(self.path), path.open(encoding="utf-8-sig", newline="") as file:
            for row in csv.DictReader(file):
                if row["role"] == "device":
                    since_s = starts_s[min(int(row["first_round"] or 1) - 1, len(self.rounds))]
                    share = max(starts_s[rounds] - since_s, 0) / (starts_s[-1] - since_s or 1)
                    idle_j[row["device"].removeprefix("'")] = share * float(row["idle_j"])
        return np.array([idle_j.get(name, 0.0) for name in self.names])

    def by_round(self, column: str) -> Array:
        """NaN where the cell is empty."""
        return np.array([getattr(row, column) for row in self.rounds], dtype=float)

    def by_device(self, column: str, *, active: bool = True) -> Array:
        """`shown_rounds` down, `names` across. With `active`, NaN unless the device trained."""
        rows, shown = self.devices, self.shown_rounds
        taken = np.isin(rows.round, shown) & (rows.trained if active else True)
        table = np.full((len(shown), len(self.names)), np.nan)
        table[np.searchsorted(shown, rows.round[taken]), rows.device[taken]] = rows[column][taken]
        return table


def _upgraded(record: RoundRecord, settings: dict[str, str]) -> RoundRecord:
    """The columns that an earlier release did not write follow from the run's settings."""
    if record.latency_s is None:
        record = replace(record, latency_s=float(settings.get("cost.latency_s", 0)))
    if record.edge_start_s is None and settings["policy"] in ("hybrid", "central"):
        record = replace(record, edge_start_s=0.0)
    return record


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, TypeError, ValueError, AttributeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is not a run folder as mecfl wrote it ({error})") from None


def find_runs(path: Path) -> list[Path]:
    if not (runs := runs_in(path)):
        raise InputError(f"{path} is neither a run folder nor a folder of them")
    return runs


def as_settings(saved: dict[str, Any]) -> dict[str, str]:
    shown = {key: value for key, value in saved.items() if key not in _NOT_SHOWN}
    return dict(_as_typed(*setting) for setting in flat(shown))


def _as_typed(key: str, value: Any) -> tuple[str, str]:
    """A setting as one would write it after the command."""
    if key in ("policy._target_", "selection._target_", "local._target_", "aggregation._target_"):
        return key.partition(".")[0], part_name(value)
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if isinstance(value, float) and float(f"{value:g}") == value:
        text = f"{value:g}"
    return key.removesuffix(".name"), text
