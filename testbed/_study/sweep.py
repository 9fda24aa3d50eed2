"""The folder of `mecfl compare -m`: a comparison for each value, in the subfolders from 0 on."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ...common._errors import InputError
from .comparison import Comparison, write_json

SWEEP = "sweep.json"
_FORMAT = 1


@dataclass(frozen=True)
class ComparisonSweep:
    folder: Path
    points: list[dict[str, str]]  # the swept settings of each comparison, as they were typed

    @classmethod
    def open(cls, folder: Path) -> Self:
        try:
            plan = json.loads((folder / SWEEP).read_bytes())
            if plan["format"] > _FORMAT:
                raise InputError(f"{folder} is of a newer mecfl; upgrade")
            return cls(folder, list(map(dict, plan["points"])))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{folder / SWEEP} is missing or damaged; restore it") from None

    def write_plan(self, comparisons: list[Comparison]) -> None:
        for comparison in comparisons:
            comparison.write_plan()
        write_json(self.folder / SWEEP, {"format": _FORMAT, "points": self.points})

    @property
    def folders(self) -> list[Path]:
        return [self.folder / str(number) for number in range(len(self.points))]

    def comparisons(self) -> list[Comparison]:
        return list(map(Comparison.open, self.folders))


def point_name(point: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in point.items())
