"""Run folders, read back."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np
import yaml

from ...common._array import Array
from ...common._errors import InputError
from ...common._settings.keys import flat
from ...server._records.rows import DeviceRecord, RoundRecord, read_records
from ...server._records.summary import FORMAT, read_summary


@dataclass(frozen=True)
class Run:
    path: Path
    summary: dict[str, Any]
    settings: dict[str, str]
    rounds: list[RoundRecord]
    devices: list[DeviceRecord]

    @classmethod
    def read(cls, path: Path) -> Self:
        """As far as its summary vouches for it, so it may still be running."""
        try:
            summary = read_summary(path)
            if summary["format"] > FORMAT:
                raise InputError(f"{path} is of a newer mecfl; upgrade")
            done = summary["rounds"]
            rounds = list(islice(read_records(path / "rounds.csv", RoundRecord), done))
            rows = read_records(path / "devices.csv", DeviceRecord)
            devices = list(takewhile(lambda row: row.round <= done, rows))
            saved = yaml.safe_load((path / "config.yaml").read_text("utf-8"))
            settings = dict(_as_typed(key, value) for key, value in flat(saved))
        except (OSError, KeyError, TypeError, ValueError, AttributeError, yaml.YAMLError) as error:
            raise InputError(f"{path} is not a run folder as mecfl wrote it ({error})") from None
        return cls(path, summary, settings, rounds, devices)

    @cached_property
    def names(self) -> list[str]:
        return sorted({row.device for row in self.devices})

    def by_round(self, column: str) -> Array:
        """NaN where the cell is empty."""
        return np.array([getattr(row, column) for row in self.rounds], dtype=float)

    def by_device(self, column: str, *, active: bool = True) -> Array:
        """Rounds down, `names` across. With `active`, NaN unless the device reported training."""
        across = {name: index for index, name in enumerate(self.names)}
        table = np.full((len(self.rounds), len(across)), np.nan)
        for row in self.devices:
            if row.gamma is not None or not active:
                table[row.round - 1, across[row.device]] = getattr(row, column)
        return table


def find_runs(path: Path) -> list[Path]:
    """The folder itself, or the runs of a sweep in their order."""
    if (path / "summary.json").exists():
        return [path]
    runs = sorted(
        (file.parent for file in path.glob("*/summary.json")), key=lambda p: (len(p.name), p.name)
    )
    if not runs:
        raise InputError(f"{path} is neither a run folder nor a folder of them")
    return runs


def _as_typed(key: str, value: Any) -> tuple[str, str]:
    """A setting as one would write it after the command."""
    if key == "policy._target_":
        return "policy", value.split(".")[-2] if value.startswith("mecfl.") else value
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if isinstance(value, float) and float(f"{value:g}") == value:
        text = f"{value:g}"
    return key.removesuffix(".name"), text
