"""What a run's records say, in words and tables."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common._cost.work import COUNTED
from ...common._settings.fields import NO_BUDGET_J
from ...server._records.console import OVER_BUDGET
from ...server._records.score_table import read_scores
from ...server._records.scores import majority_warning, score, score_line, shown_score, worst_device
from ...server._records.summary import energy_division, energy_parts, own_exposure, whose_epsilon
from .._output import counted, figure
from .naming import short_names
from .runs import Run


@dataclass(frozen=True)
class Answer:
    name: str
    value: str
    detail: str
    is_bad: bool = False


def answers(run: Run) -> list[Answer]:
    summary = run.summary
    wall = "nothing was timed"
    if summary["wall_s"]:
        wall = f"measured wall time: {figure(summary['wall_s'])} s"
    rows, measured = run.devices, "no meter measured it"
    if (metered := ~np.isnan(rows["measured_energy_j"])).any():
        joules, devices = rows["measured_energy_j"][metered].sum(), len(set(rows.device[metered]))
        measured = f"measured: {figure(joules)} J, on {devices} of {_all(run)}"
    total_j = sum(energy_parts(summary).values())
    energy = "; ".join(filter(None, [energy_division(summary, figure), measured]))
    exposed = f"at most {rows['exposure'].max(initial=0):.1%} of one device's"
    if before := summary.get("earlier_exposure"):
        exposed = f"for the first time; {before:.1%} had left in earlier runs; ever, {exposed}"
    return [
        _score(run),
        Answer("Modelled time", f"{figure(summary['time_s'])} s", wall),
        Answer("Modelled energy", f"{figure(total_j)} J", energy),
        budgets(run),
        Answer("Samples that left", f"{own_exposure(summary):.1%}", exposed),
        *_privacy(summary),
        _traffic(summary),
    ]


def _all(run: Run) -> str:
    return counted(len(run.names), "device")


def _traffic(summary: dict[str, Any]) -> Answer:
    """A run of an earlier release may not have counted all of it."""
    keys = {"upload_bytes": "updates", "sent_bytes": "samples"}
    parts = {name: summary[key] / 1e6 for key, name in keys.items() if summary.get(key) is not None}
    detail = ", ".join(f"{name} {figure(mb)} MB" for name, mb in parts.items())
    if received := summary.get("download_bytes"):
        detail += f"; they received {figure(received / 1e6)} MB"
    return Answer("Sent by devices", f"{figure(sum(parts.values()))} MB", detail)


def _privacy(summary: dict[str, Any]) -> list[Answer]:
    if summary.get("epsilon") is None:
        return []
    detail = f"at most, {whose_epsilon(summary)}; it does not cover the samples that left"
    return [Answer("Epsilon", figure(summary["epsilon"]), detail)]


def _score(run: Run) -> Answer:
    summary, name = run.summary, run.score_name
    if summary["command"] == "plan":
        return Answer(name, "none", "a plan does not train")
    if (value := score(summary)) is None:
        return Answer(name, "none", score_line(summary) or "no model has been tested yet")
    where = (
        f"the own tests of {counted(summary['tested_devices'], 'device')}"
        if "tested_devices" in summary
        else "the test set"
    )
    details = [f"on {where}, after round {summary.get('tested_round', len(run.rounds))}"]
    if "worst_device" in summary:
        details.append(f"the worst device: {worst_device(summary)}")
    if "recall" in summary:
        details.append(f"balanced over the classes: {summary['balanced_accuracy']:.1%}")
        details.append(f"the majority class alone: {summary['majority_accuracy']:.1%}")
    if "last_value_accuracy" in summary:
        details.append(f"repeating the last class: {summary['last_value_accuracy']:.1%}")
    errors = {
        "mae": "mean absolute error",
        "mean_mae": "that of always answering the mean",
        "last_value_mae": "that of repeating the last value",
    }
    details += [f"{text}: {summary[k]:.4g}" for k, text in errors.items() if summary.get(k)]
    is_bad = bool(majority_warning(summary) or summary.get("warnings"))
    return Answer(name, shown_score(value, run.is_regression), "; ".join(details), is_bad)


def budgets(run: Run) -> Answer:
    rows = run.devices
    modelled_j, measured_j = (np.nan_to_num(rows[c]) for c in ("energy_j", "measured_energy_j"))
    use = np.maximum(modelled_j, measured_j) / np.where(rows["budget_j"], rows["budget_j"], 1)
    if not run.has_budgets:
        return Answer("Budgets", "None", "cell.budget_j gives the devices one")
    worst = use.argmax()
    kind = "measured" if measured_j[worst] > modelled_j[worst] else "modelled"
    if not (over := use > OVER_BUDGET).any():
        return Answer("Budgets", "Kept", f"no device spent over {use[worst]:.1%} ({kind})")
    cure = "" if run.settings["policy"] == "optimal" else ". policy=optimal plans within them"
    return Answer(
        "Budgets",
        "Broken",
        f"by {len(set(rows.device[over]))} of {_all(run)}, last in round "
        f"{rows.round[over][-1]}; up to {use[worst]:.0%} ({kind}){cure}",
        is_bad=True,
    )


def faults(run: Run) -> list[list[str]]:
    """One row for each device and status other than ok."""
    rows, found = run.devices, defaultdict[tuple[str, str], list[int]](list)
    for row in np.flatnonzero(rows.status != "ok").tolist():
        found[rows.name(row), rows.status[row]].append(row)

    def rounds(own: list[int]) -> str:
        more = f" and {len(own) - 8} more" if len(own) > 8 else ""
        return ", ".join(map(str, rows.round[own[:8]])) + more

    return [
        [name, status, rounds(own), rows.note[own[-1]]]
        for (name, status), own in sorted(found.items(), key=lambda item: -len(item[1]))
    ]


def batteries(run: Run) -> list[list[str]]:
    """Who ran out, in which round, and after how much modelled time; the first to do so first."""
    rows, starts_s = run.devices, np.append(0, run.by_round("time_s").cumsum())
    empty = np.flatnonzero(rows.status == "empty_battery")
    firsts = np.sort(empty[np.unique(rows.device[empty], return_index=True)[1]])
    return [[rows.name(i), str(rows.round[i]), figure(starts_s[rows.round[i] - 1])] for i in firsts]


def device_table(run: Run) -> tuple[list[str], list[list[str]], list[list[str]]]:
    """Headings, a row for each listed device, and rows that bring its joules to the run's total."""
    rows, summary, parts = run.devices, run.summary, run.joules(len(run.rounds))
    if summary.get("send_j") is None:  # an earlier release did not tell the two apart
        parts = {"Training and sending": parts.pop("Training") + parts.pop("Sending")} | parts
    parts = {"Total": np.sum(list(parts.values()), 0)} | parts
    budget_j = np.fmax(rows.most("budget_j"), rows.last("budget_j"))
    measured_j = rows.total("measured_energy_j", len(run.rounds))
    columns = {
        **{f"{name} (J)": joules for name, joules in parts.items() if joules.any()},
        "Measured (J)": np.where(measured_j > 0, measured_j, np.nan),
        "Budget a round (J)": np.where(budget_j < NO_BUDGET_J, budget_j, np.nan),
        "Samples": rows.last("samples"),
        "Rounds": np.bincount(rows.device, np.isin(rows.status, COUNTED), len(run.names)),
        "Gain (dB)": rows.mean("gain_db", active=False),
        "Delta (%)": 100 * rows.mean("delta"),
        "Gamma (%)": 100 * rows.mean("gamma"),
        "Ever exposed (%)": 100 * rows.last("exposure"),
    }
    columns = {head: values for head, values in columns.items() if not np.isnan(values).all()}

    def row(name: str, values: Iterable[float]) -> list[str]:
        return [name, *("" if math.isnan(value) else figure(value) for value in values)]

    def total(name: str, joules: dict[str, float]) -> list[str]:
        return row(name, (joules.get(head.removesuffix(" (J)"), math.nan) for head in columns))

    whole_j = sum(energy_parts(summary).values())
    rest_j = whole_j - parts["Total"].sum()
    # A member that was never selected has no row, and is counted with the edge.
    rest = "Edge" if summary.get("members", 0) <= len(run.names) else "Edge and unselected devices"
    totals = [
        total("All devices", {name: joules.sum() for name, joules in parts.items()}),
        *([total(rest, {"Total": rest_j})] if rest_j > 1e-9 * whole_j else []),
        total("Everybody", {"Total": whole_j}),
    ]
    table = np.array(list(columns.values())).T
    return ["Device", *columns], [row(run.names[at], table[at]) for at in run.listed], totals


def score_table(run: Run) -> tuple[list[str], list[list[str]]] | None:
    """Headings, and a row for each device that reported its scores. The worst comes first."""

    def shown(row: dict[str, str]) -> list[str]:
        own = shown_score(float(row.get("r2") or row["accuracy"]), run.is_regression)
        errors = [figure(float(row[name])) for name in ("mae", "loss") if name in row]
        when = row.get("round") or str(run.summary.get("tested_round", ""))
        return [row["device"], row["test_samples"], own, *errors, when]

    heads = ["Device", "Test samples", run.score_name, *["Mean error"] * run.is_regression, "Loss"]
    rows = list(map(shown, read_scores(run.path, run.summary)))
    return ([*heads, "After round"], rows) if rows else None


def recall_table(run: Run) -> list[list[str]]:
    """The classes that the model misses most come first."""
    recall = sorted(run.summary.get("recall", {}).items(), key=lambda item: item[1])
    return [[name, f"{value:.1%}"] for name, value in recall]


def confusion(run: Run) -> dict[str, Any] | None:
    """Each true class's row has its counts, and each count's share of the row."""
    if not (matrix := run.summary.get("confusion")):
        return None
    rows = [[(count, count / max(sum(row), 1)) for count in row] for row in matrix["counts"]]
    return {"classes": matrix["classes"], "labels": short_names(matrix["classes"]), "rows": rows}
