"""A comparison's results as a table."""

from dataclasses import dataclass
from itertools import compress
from statistics import mean
from typing import Any

from .._output import deviation, with_spread

# Each column's heading, and the factor from its unit in results.csv.
COLUMNS = {
    "time_s": ("Time (s)", 1),
    "total_j": ("Energy (J)", 1),
    "exposure": ("Exposed (%)", 100),
    "epsilon": ("Epsilon", 1),
    "rounds": ("Rounds", 1),
    "energy_j": ("Train, send (J)", 1),
    "edge_energy_j": ("Edge (J)", 1),
    "listen_j": ("Listening (J)", 1),
    "idle_j": ("Idle (J)", 1),
    "upload_bytes": ("Updates (MB)", 1e-6),
    "sent_bytes": ("Samples (MB)", 1e-6),
    "download_bytes": ("Downloads (MB)", 1e-6),
    "score": ("Score", 1),
    "worst_score": ("Worst device's last score", 1),
    "worst_device_j": ("Worst device (J)", 1),
}


@dataclass(frozen=True)
class Standing:
    """One method. Its figures are over the seeds that count."""

    method: str
    seeds: int
    counted: list[dict[str, Any]]  # those that reached the target, or else all that have a score

    @property
    def is_whole(self) -> bool:
        return len(self.counted) == self.seeds

    def values(self, column: str) -> list[float]:
        return [row[column] for row in self.counted if row[column] is not None]

    def mean(self, column: str) -> float:
        return mean(self.values(column))

    def shown(self, column: str) -> str:
        if not self.counted:
            return "missed" if column == "time_s" else ""
        if not self.values(column):
            return "no noise" if column == "epsilon" else ""
        return with_spread([COLUMNS[column][1] * value for value in self.values(column)])

    def row(self) -> dict[str, Any]:
        """For table.csv: its figures unrounded, and in the units of results.csv."""
        reached = sum(row["reached"] for row in self.counted)
        return {"method": self.method, "seeds": self.seeds, "reached": reached} | {
            f"{column}_{name}": figure(self.values(column)) if self.values(column) else None
            for column in COLUMNS
            for name, figure in (("mean", mean), ("sd", deviation))
        }


def standings(results: list[dict[str, Any]], objective: str) -> list[Standing]:
    found = []
    for method in dict.fromkeys(row["method"] for row in results):
        own = [row for row in results if row["method"] == method]
        counts = (r["score"] is not None if objective == "score" else r["reached"] for r in own)
        found.append(Standing(method, len(own), list(compress(own, counts))))
    return found


def table(standings: list[Standing], objective: str) -> tuple[list[str], list[list[str]]]:
    """Headings and rows. The energy's parts are left out while the devices' work is all of it."""

    def has_any(column: str) -> bool:
        return any(any(one.values(column)) for one in standings)

    others = ("edge_energy_j", "listen_j", "idle_j")
    hidden = {column for column in (*others, "epsilon", "worst_score") if not has_any(column)}
    hidden |= {"score", "energy_j"} if hidden.issuperset(others) else {"score"}
    columns = [column for column in COLUMNS if column not in hidden]

    def first(one: Standing) -> str:
        return one.shown("score") if objective == "score" else f"{len(one.counted)} of {one.seeds}"

    heads = ["Method", "Best score" if objective == "score" else "Reached"]
    rows = [[one.method, first(one), *map(one.shown, columns)] for one in standings]
    return [*heads, *(COLUMNS[column][0] for column in columns)], rows
