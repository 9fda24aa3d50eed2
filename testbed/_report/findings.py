"""What a run's records say, in words and tables."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._cost.work import COUNTED
from ...common._settings.fields import NO_BUDGET_J
from ...server._records.console import OVER_BUDGET
from ...server._records.rows import RoundRecord
from ...server._records.score_table import read_scores
from ...server._records.scores import majority_warning, score, score_line, shown_score
from ...server._records.summary import energy_division, energy_parts, own_exposure, whose_epsilon
from .._output import figure
from .runs import Run

MOST_ROWS = 1000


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
        measured = f"measured: {figure(joules)} J, on {devices} of {len(run.names)} devices"
    total_j = sum(energy_parts(summary).values())
    energy = "; ".join(filter(None, [energy_division(summary, figure), measured]))
    exposed = f"at most {rows['exposure'].max(initial=0):.1%} of one device's"
    if before := summary.get("earlier_exposure"):
        exposed = f"for the first time; {before:.1%} had left in earlier runs; ever, {exposed}"
    return [
        _score(run),
        Answer("Modelled time", f"{figure(summary['time_s'])} s", wall),
        Answer("Modelled energy", f"{figure(total_j)} J", energy),
        _budgets(run),
        Answer("Samples that left", f"{own_exposure(summary):.1%}", exposed),
        *_privacy(summary),
        _traffic(summary),
    ]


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
        f"{summary['tested_devices']} devices' own tests"
        if "tested_devices" in summary
        else "the test set"
    )
    details = [f"on {where}, after round {summary.get('tested_round', len(run.rounds))}"]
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


def shared_score(runs: list[Run]) -> float | None:
    """The highest whole percent that every run reached."""
    if len({run.is_regression for run in runs}) > 1:
        return None
    best = [max((max(r.score or 0, 0) for r in run.rounds), default=0) for run in runs]
    return math.floor(100 * min(best) + 1e-9) / 100 or None


def by_all_but_seed(runs: list[Run]) -> list[list[Run]]:
    """Groups of runs that differ only in their seed. A repeat, or a run with no round, is apart."""
    groups: list[list[Run]] = []
    for run in runs:
        for group in groups:
            is_new_seed = all(run.settings["seed"] != other.settings["seed"] for other in group)
            is_alike = differing_settings([run, group[0]]) == ["seed"] and is_new_seed
            is_alike &= run.summary["command"] == group[0].summary["command"]
            if is_alike and run.rounds and group[0].rounds:
                group.append(run)
                break
        else:
            groups.append([run])
    return groups


def compared(runs: list[Run], target: float | None) -> list[Answer]:
    """A group's answers. Runs stop after different rounds, so their totals alone say little."""

    def spread(values: list[float], shown: Callable[[float], str] = figure) -> str:
        deviation = f" ± {shown(float(f'{np.std(values, ddof=1):.2g}'))}" if len(runs) > 1 else ""
        return shown(float(np.mean(values))) + deviation

    def share(name: str, read: Callable[[dict[str, Any]], float]) -> Answer:
        return Answer(name, spread([read(run.summary) for run in runs], "{:.1%}".format), "")

    def cost(name: str, ends: list[int], *, each: bool = False) -> Answer:
        time_s, energy_j = (
            [
                run.by_round(column)[:end].sum() / (end if each else 1)
                for run, end in zip(runs, ends, strict=True)
            ]
            for column in ("time_s", "total_j")
        )
        value = f"{spread(time_s)} s, {spread(energy_j)} J"
        return Answer(name, value, f"over {', '.join(map(str, ends))} rounds")

    learning, is_regression = [], runs[0].is_regression
    if score(runs[0].summary) is not None:
        scores = [score(run.summary) or 0.0 for run in runs]
        shown = partial(shown_score, regression=is_regression)
        learning.append(Answer(runs[0].score_name, spread(scores, shown), ""))
    if target:
        firsts = [int((run.by_round("score") >= target - 1e-9).argmax()) + 1 for run in runs]
        goal = f"r2 {target:.2f}" if is_regression else f"{target:.0%}"
        learning.append(cost(f"Modelled, to {goal}", firsts))
    ends = [len(run.rounds) for run in runs]
    return [
        *learning,
        cost("Modelled, a round", ends, each=True),
        cost("Modelled, in all", ends),
        max(map(_budgets, runs), key=lambda answer: answer.is_bad),
        share("Samples that left", own_exposure),
        *_privacy(max((run.summary for run in runs), key=lambda one: one.get("epsilon") or 0)),
    ]


def _budgets(run: Run) -> Answer:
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
        f"by {len(set(rows.device[over]))} of {len(run.names)} devices, last in round "
        f"{rows.round[over][-1]}; up to {use[worst]:.0%} ({kind}){cure}",
        is_bad=True,
    )


def last_worked_round(run: Run) -> tuple[RoundRecord, Array] | None:
    """The last round in which any device trained, and those devices' rows, slowest first."""
    rows = run.devices
    if not rows.trained.any():
        return None
    number = rows.round[rows.trained][-1]
    worked = np.flatnonzero(rows.trained & (rows.round == number))
    return run.rounds[number - 1], worked[np.argsort(-rows["time_s"][worked], kind="stable")]


def lead_s(record: RoundRecord) -> float:
    """The latency and the broadcast, after which the devices start."""
    return (record.latency_s or 0) + (record.download_s or 0)


def who_held_it_up(run: Run, record: RoundRecord, worked: Array) -> str:
    rows = run.devices
    end_s = (record.time_s - (record.test_s or 0) - record.overhead_s - lead_s(record)) * (1 - 1e-4)
    if np.isnan(rows["train_s"][worked]).any():
        return "The training is unknown, and is not shown."
    if record.waited_for_deadline:
        return f"The server waited until the deadline ({record.left_out})."
    if record.edge_train_s and (record.edge_start_s or 0) > rows["offload_s"][worked].max():
        return "The edge server trained last, when the devices had finished."
    starts_s = np.maximum(rows["train_s"][worked], rows["offload_s"][worked].max())
    last = worked[starts_s + rows["upload_s"][worked] >= end_s]
    if len(last) == 1:
        return f"{rows.name(last[0])} held it up, with its training and upload."
    if len(last):
        return f"{len(last)} of {len(worked)} devices finished last, together."
    if run.settings["policy"] == "central":
        return "The devices only sent samples, while the edge server trained on earlier ones."
    sender = worked[rows["offload_s"][worked].argmax()]
    waited = f", after waiting for the offload of {rows.name(sender)}"
    return f"The edge server's training held it up{waited if rows['offload_s'][sender] else ''}."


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


def device_table(run: Run) -> list[list[str]]:
    def shown(value: float) -> str:
        return "" if math.isnan(value) else figure(value)

    rows = run.devices
    counted = np.bincount(rows.device[np.isin(rows.status, COUNTED)], minlength=len(run.names))
    joules = [rows.most("budget_j"), rows.mean("energy_j"), rows.mean("measured_energy_j")]
    joules[0] = np.where(np.isnan(joules[0]), rows.last("budget_j"), joules[0])
    joules[0][joules[0] >= NO_BUDGET_J] = np.nan
    columns = zip(
        run.names, rows.last("samples"), counted, rows.last("exposure"), *joules, strict=True
    )
    return [
        [name, f"{samples:.0f}", str(rounds), *map(shown, figures), f"{exposure:.1%}"]
        for name, samples, rounds, exposure, *figures in columns
    ]


def score_table(run: Run) -> tuple[list[str], list[list[str]]] | None:
    """Headings, and a row for each device that reported its scores. The worst comes first."""

    def shown(row: dict[str, str]) -> list[str]:
        own = shown_score(float(row.get("r2") or row["accuracy"]), run.is_regression)
        errors = [figure(float(row[name])) for name in ("mae", "loss") if name in row]
        return [row["device"], row["test_samples"], own, *errors]

    heads = ["Device", "Test samples", run.score_name, *["Mean error"] * run.is_regression, "Loss"]
    rows = list(map(shown, read_scores(run.path, run.summary)))
    return (heads, rows) if rows else None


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
