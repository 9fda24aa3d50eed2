"""What a run's records say, in words and tables."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...server._records.console import OVER_BUDGET
from ...server._records.rows import COUNTED, DeviceRecord, RoundRecord
from ...server._records.scores import majority_warning
from .runs import Run

MOST_ROWS = 1000


@dataclass(frozen=True)
class Answer:
    name: str
    value: str
    detail: str
    is_bad: bool = False


def figure(value: float) -> str:
    """Three significant digits or more, never with an exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def answers(run: Run) -> list[Answer]:
    summary, rounds = run.summary, len(run.rounds)
    accuracy = Answer("Accuracy", "none", "a plan does not train")
    if summary["accuracy"] is not None:
        accuracy = Answer(
            "Accuracy", f"{summary['accuracy']:.1%}", f"on the test set, after round {rounds}"
        )
    if "recall" in summary:
        detail = (
            f"balanced over the classes: {summary['balanced_accuracy']:.1%}; the majority class "
            f"alone: {summary['majority_accuracy']:.1%}"
        )
        is_bad = bool(majority_warning(summary))
        accuracy = Answer("Accuracy", accuracy.value, f"{accuracy.detail}; {detail}", is_bad)
    wall = "nothing was timed"
    if summary["wall_s"]:
        wall = f"measured wall time: {figure(summary['wall_s'])} s"
    metered = [row for row in run.devices if row.measured_energy_j is not None]
    measured = "no meter measured it"
    if metered:
        joules = figure(sum(row.measured_energy_j or 0 for row in metered))
        devices = len({row.device for row in metered})
        measured = f"measured: {joules} J, on {devices} of {len(run.names)} devices"
    most = max(row.exposure for row in run.devices)
    return [
        accuracy,
        Answer("Modelled time", f"{figure(summary['time_s'])} s", wall),
        Answer("Modelled energy", f"{figure(summary['energy_j'])} J", measured),
        _budgets(run),
        Answer(
            "Samples that left",
            f"{summary['exposure']:.1%}",
            f"at most {most:.1%} of one device's; {figure(summary['sent_bytes'] / 1e6)} MB sent",
        ),
    ]


def shared_accuracy(runs: list[Run]) -> float | None:
    """The highest whole percent that every run reached."""
    best = [max((r.accuracy or 0 for r in run.rounds), default=0) for run in runs]
    return math.floor(100 * min(best) + 1e-9) / 100 or None


def compared(run: Run, target: float | None) -> list[Answer]:
    """A run's answers beside others'. Runs stop after different rounds, so totals say little."""
    accuracy, _, _, budgets, exposure = answers(run)
    learning = [accuracy] if run.summary["accuracy"] is not None else []

    def cost(name: str, rounds: list[RoundRecord], divisor: int = 1) -> Answer:
        time_s, energy_j = sum(r.time_s for r in rounds), sum(r.energy_j for r in rounds)
        value = f"{figure(time_s / divisor)} s, {figure(energy_j / divisor)} J"
        return Answer(name, value, f"over {len(rounds)} rounds")

    if target:
        reached = next(r.round for r in run.rounds if (r.accuracy or 0) >= target - 1e-9)
        learning.append(cost(f"Modelled, to {target:.0%}", run.rounds[:reached]))
    each = cost("Modelled, a round", run.rounds, len(run.rounds))
    return [*learning, each, cost("Modelled, in all", run.rounds), budgets, exposure]


def _budgets(run: Run) -> Answer:
    def use(row: DeviceRecord) -> float:
        return max(row.energy_j or 0, row.measured_energy_j or 0) / (row.budget_j or 1)

    worst = max(run.devices, key=use)
    kind = "measured" if (worst.measured_energy_j or 0) > (worst.energy_j or 0) else "modelled"
    over = [row for row in run.devices if use(row) > OVER_BUDGET]
    if not over:
        return Answer("Budgets", "Kept", f"no device spent over {use(worst):.1%} ({kind})")
    cure = "" if run.settings["policy"] == "optimal" else ". policy=optimal plans within them"
    return Answer(
        "Budgets",
        "Broken",
        f"by {len({row.device for row in over})} of {len(run.names)} devices, last in round "
        f"{over[-1].round}; up to {use(worst):.0%} ({kind}){cure}",
        is_bad=True,
    )


def last_worked_round(run: Run) -> tuple[RoundRecord, list[DeviceRecord]] | None:
    """The last round in which any device trained, and those devices, slowest first."""
    number = max((row.round for row in run.devices if row.gamma is not None), default=None)
    if number is None:
        return None
    rows = [row for row in run.devices if row.round == number and row.gamma is not None]
    return run.rounds[number - 1], sorted(rows, key=lambda row: -(row.time_s or 0))


def who_held_it_up(record: RoundRecord, rows: list[DeviceRecord]) -> str:
    end_s = (record.time_s - record.overhead_s) * (1 - 1e-4)
    if record.waited_for_deadline:
        return f"The server waited until the deadline ({record.left_out})."
    last = [row.device for row in rows if (row.time_s or 0) >= end_s]
    if len(last) == 1:
        return f"{last[0]} held it up, with its training and upload."
    if last:
        return f"{len(last)} of {len(rows)} devices finished last, together."
    sender = max(rows, key=lambda row: row.offload_s or 0)
    waited = f", after waiting for the offload of {sender.device}" if sender.offload_s else ""
    return f"The edge server's training held it up{waited}."


def faults(run: Run) -> list[list[str]]:
    """One row for each device and status other than ok."""
    found: defaultdict[tuple[str, str], list[DeviceRecord]] = defaultdict(list)
    for row in run.devices:
        if row.status != "ok":
            found[row.device, row.status].append(row)

    def rounds(rows: list[DeviceRecord]) -> str:
        more = f" and {len(rows) - 8} more" if len(rows) > 8 else ""
        return ", ".join(str(row.round) for row in rows[:8]) + more

    return [
        [name, status, rounds(rows), rows[-1].note or ""]
        for (name, status), rows in sorted(found.items(), key=lambda item: -len(item[1]))
    ]


def device_table(run: Run) -> list[list[str]]:
    rows_of: defaultdict[str, list[DeviceRecord]] = defaultdict(list)
    for row in run.devices:
        rows_of[row.device].append(row)

    def mean(values: list[float | None]) -> str:
        known = [value for value in values if value]
        return figure(float(np.mean(known))) if known else ""

    return [
        [
            name,
            str(rows[-1].samples),
            str(sum(row.status in COUNTED for row in rows)),
            figure(rows[-1].budget_j),
            mean([row.energy_j for row in rows]),
            mean([row.measured_energy_j for row in rows]),
            f"{rows[-1].exposure:.1%}",
        ]
        for name, rows in sorted(rows_of.items())
    ]


def recall_table(run: Run) -> list[list[str]]:
    """The classes that the model misses most come first."""
    recall = sorted(run.summary.get("recall", {}).items(), key=lambda item: item[1])
    return [[name, f"{value:.1%}"] for name, value in recall]


def confusion(run: Run) -> dict[str, Any] | None:
    """Each true class's row has its counts, and each count's share of the row."""
    if not (matrix := run.summary.get("confusion")):
        return None
    rows = [[(count, count / max(sum(row), 1)) for count in row] for row in matrix["counts"]]
    return {"classes": matrix["classes"], "rows": rows}


def differing_settings(runs: list[Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    return [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]
