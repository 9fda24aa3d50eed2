"""A comparison's results as a table, and its verdict."""

from dataclasses import dataclass
from statistics import mean, stdev
from typing import Any

from .._output import figure
from .target import OBJECTIVES

# Each column's heading, and the factor from its unit in results.csv.
COLUMNS = {
    "time_s": ("Time (s)", 1),
    "total_j": ("Energy (J)", 1),
    "exposure": ("Exposed (%)", 100),
    "epsilon": ("Epsilon", 1),
    "rounds": ("Rounds", 1),
    "energy_j": ("Devices (J)", 1),
    "edge_energy_j": ("Edge (J)", 1),
    "listen_j": ("Listening (J)", 1),
    "idle_j": ("Idle (J)", 1),
    "upload_bytes": ("Updates (MB)", 1e-6),
    "sent_bytes": ("Samples (MB)", 1e-6),
    "download_bytes": ("Downloads (MB)", 1e-6),
}


@dataclass(frozen=True)
class Standing:
    """One method. Its figures are over the seeds on which it reached the target."""

    method: str
    seeds: int
    reached: list[dict[str, Any]]

    def values(self, column: str) -> list[float]:
        return [row[column] for row in self.reached if row[column] is not None]

    def spread(self, column: str) -> float:
        return stdev(self.values(column)) if len(self.values(column)) > 1 else 0.0

    def span(self, column: str) -> tuple[float, float]:
        """It covers every seed, and one deviation on either side of the mean."""
        values, spread = self.values(column), self.spread(column)
        return min(*values, mean(values) - spread), max(*values, mean(values) + spread)

    def shown(self, column: str) -> str:
        if not self.reached:
            return "missed" if column == "time_s" else ""
        if not self.values(column):
            return "no noise" if column == "epsilon" else ""
        factor, spread = COLUMNS[column][1], self.spread(column)
        text = figure(factor * mean(self.values(column)))
        return f"{text} ± {figure(float(f'{factor * spread:.2g}'))}" if spread else text


def standings(results: list[dict[str, Any]]) -> list[Standing]:
    methods = dict.fromkeys(row["method"] for row in results)
    return [
        Standing(method, len(own), [row for row in own if row["reached"]])
        for method in methods
        for own in [[row for row in results if row["method"] == method]]
    ]


def table(standings: list[Standing]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows. The energy's parts are left out while the devices' work is all of it."""
    others = ("edge_energy_j", "listen_j", "idle_j")
    unspent = {part for part in others if not any(any(one.values(part)) for one in standings)}
    if len(unspent) == len(others):
        unspent.add("energy_j")
    if not any(one.values("epsilon") for one in standings):
        unspent.add("epsilon")
    columns = [column for column in COLUMNS if column not in unspent]
    rows = [[s.method, f"{len(s.reached)} of {s.seeds}", *map(s.shown, columns)] for s in standings]
    return ["Method", "Reached", *(COLUMNS[column][0] for column in columns)], rows


def table_rows(standings: list[Standing]) -> list[dict[str, Any]]:
    """For table.csv: the same figures, unrounded and in the units of results.csv."""
    return [
        {"method": one.method, "seeds": one.seeds, "reached": len(one.reached)}
        | {
            f"{column}_{name}": value if one.values(column) else None
            for column in COLUMNS
            for name, value in (
                ("mean", mean(one.values(column) or [0])),
                ("sd", one.spread(column)),
            )
        }
        for one in standings
    ]


def verdict(standings: list[Standing], objective: str) -> str:
    column = OBJECTIVES[objective]
    finishers = sorted((s for s in standings if s.reached), key=lambda s: mean(s.values(column)))
    if not finishers:
        return "No method reached the target. Lower compare.target, or raise compare.rounds."
    best, *others = finishers
    least = f"{best.method} has the least {objective}"
    if len(standings) == 1:
        return "There is no winner, as only one method ran."
    if len(best.reached) < best.seeds:
        return f"No winner: {least}, but missed the target on some seeds."
    if best.seeds == 1:
        return f"No winner: {least}, but one seed shows no spread."
    if close := [s.method for s in others if s.span(column)[0] <= best.span(column)[1]]:
        return f"No winner: {least}, but its spread overlaps with that of {', '.join(close)}."
    if not others:
        return f"{best.method} wins, as the only method that reached the target."
    ratio = mean(others[0].values(column)) / (mean(best.values(column)) or 1e-300)
    lead = f"{others[0].method}, the next, takes {ratio:.2f} times as much"
    return f"{best.method} wins on {objective}: {lead}."
