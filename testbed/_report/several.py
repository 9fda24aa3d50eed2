"""The page of several runs side by side, as of a sweep."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from ...common._array import Array
from ...common._files import refuse_to_replace
from ...server._records.scores import majority_warning, score, shown_score
from ...server._records.summary import own_exposure
from .._output import figure, with_spread, write_rows
from . import findings
from .charts import Chart
from .learning import Groups, curves, learning_charts
from .lines import Lines, paper_chart
from .run_page import ensure_page, link_to
from .runs import Run
from .style import styled
from .target import held_score, to_target
from .templates import check_replaceable, link, write_page

_NOT_IN_A_NAME = ("cost.", "offload.reuse")  # they follow from other settings
_COSTS = {
    "time_s": ("Round time", "Modelled time (s)", 1),
    "total_j": ("Everybody's energy", "Modelled energy (J)", 1),
    "worst_budget_use": ("The device furthest into its budget", "Modelled (% of budget)", 100),
    "exposure": ("Samples that have ever left", "Share of all samples (%)", 100),
}


def write_several(runs: list[Run], page: Path, files: Path) -> None:
    """The folder `files` gets the table and the figures."""
    check_replaceable(page)
    refuse_to_replace(files / "table.csv", b"stop_reason,rounds_run", "a table")
    differing, target = _differing_settings(runs), _shared_target(runs)
    parent = os.path.commonpath([run.path.absolute().parent for run in runs])
    folders = {id(run): str(run.path.absolute().relative_to(parent)) for run in runs}
    alike = _by_all_but_seed(runs)
    names = _names(alike, [_joined(folders[id(run)] for run in group) for group in alike])
    groups = list(zip(names, alike, strict=True))
    with styled():
        sections = {
            "Learning": learning_charts(groups),
            "Time, energy and exposure": list(_costs(groups)),
        }

    files.mkdir(exist_ok=True)
    for drawn in chain(*sections.values()):
        drawn.save(files / "figures")
    write_rows(files / "table.csv", [_row(r, folders[id(r)], differing, target) for r in runs])
    for run in runs:
        ensure_page(run)
    answers = [_answers(group, target) for group in alike]
    heads = list(dict.fromkeys(chain(*sorted(answers, key=len, reverse=True))))
    rows = [
        [name, [link_to(run, folders[id(run)], page) for run in group]]
        + [own.get(head, "") for head in heads]
        for (name, group), own in zip(groups, answers, strict=True)
    ]
    write_page(
        page,
        "several.html",
        title=f"{len(runs)} runs side by side",
        differing=differing,
        is_averaged=len(groups) < len(runs),
        has_target=target is not None,
        heads=["Run", "Page", *heads],
        rows=rows,
        sections=sections,
        files=link("", files, page).href,
        own_settings=[
            [name, *(_joined(run.settings.get(key, "") for run in group) for key in differing)]
            for name, group in groups
        ],
        settings={key: value for key, value in runs[0].settings.items() if key not in differing},
    )


def _costs(groups: Groups) -> Iterator[Chart]:
    """A chart that would show only zeros is left out."""
    for column, (title, unit, factor) in _COSTS.items():
        series = curves(groups, partial(_scaled, column, factor))
        if any(one.y.any() for one in series):
            yield paper_chart(title, Lines("Round", unit, series))


def _scaled(column: str, factor: float, run: Run) -> Array:
    return factor * run.by_round(column)


def _names(groups: list[list[Run]], folders: list[str]) -> list[str]:
    """The fewest settings that tell the groups apart, and their folders where none do."""
    firsts = [group[0] for group in groups]
    keys = sorted(
        _differing_settings(firsts), key=lambda key: (key.startswith(_NOT_IN_A_NAME), "." in key)
    )
    names: list[tuple[str, ...]] = [()] * len(groups)
    for key in keys:
        shown = "method" if key == "preset" else key
        longer = [
            (*name, f"{shown}={run.settings.get(key, 'null')}")
            for name, run in zip(names, firsts, strict=True)
        ]
        names = longer if len(set(longer)) > len(set(names)) else names
    return [
        " ".join(name if name and names.count(name) == 1 else (*name, folder))
        for name, folder in zip(names, folders, strict=True)
    ]


def _shared_target(runs: list[Run]) -> float | None:
    """The highest whole percent that every finished run held, as `mecfl compare` means that."""
    if len({run.is_regression for run in runs}) > 1:
        return None
    held = [held_score(run.rounds) for run in runs if run.is_finished and _has_learnt(run)]
    lowest = min((one for one in held if one is not None and one >= 0.01), default=0)
    return math.floor(100 * lowest) / 100 or None


def _has_learnt(run: Run) -> bool:
    return run.summary["stop_reason"] != "stalled" and not majority_warning(run.summary)


def _by_all_but_seed(runs: list[Run]) -> list[list[Run]]:
    """Groups of runs that differ only in their seed. A repeat, or an unfinished run, is apart."""
    groups: list[list[Run]] = []
    for run in runs:
        for group in groups:
            is_new_seed = all(run.settings["seed"] != other.settings["seed"] for other in group)
            is_alike = _differing_settings([run, group[0]]) == ["seed"] and is_new_seed
            is_alike &= run.summary["command"] == group[0].summary["command"]
            if is_alike and run.is_finished and group[0].is_finished:
                group.append(run)
                break
        else:
            groups.append([run])
    return groups


def _answers(runs: list[Run], target: float | None) -> dict[str, str]:
    """A group's cells. Runs stop after different rounds, so their totals alone say little."""
    first = runs[0]
    cells = {
        "Rounds": _joined(str(len(run.rounds)) for run in runs),
        "State": "finished" if first.is_finished else first.state,
    }
    if not first.rounds:
        return cells

    def over(read: Callable[[Run], Any], shown: Callable[[float], str] = figure) -> str:
        values = [read(run) for run in runs]
        return "" if None in values else with_spread(values, shown)

    def cost(read: Callable[[str, Run], float]) -> str:
        seconds, joules = over(partial(read, "time_s")), over(partial(read, "total_j"))
        return f"{seconds} s, {joules} J"

    if score(first.summary) is not None:
        shown = partial(shown_score, regression=first.is_regression)
        cells[first.score_name] = over(lambda run: score(run.summary), shown)
        if "worst_score" in first.summary:
            cells["On the worst device"] = over(lambda run: run.summary.get("worst_score"), shown)
    if target and score(first.summary) is not None:
        goal = f"r2 {target:.2f}" if first.is_regression else f"{target:.0%}"
        spent = cost(lambda column, run: to_target(run.rounds, target)[column])
        has_reached = all(to_target(run.rounds, target)["reached"] for run in runs)
        cells[f"Modelled, to {goal}"] = spent if has_reached else "missed"
    budgets = max(map(findings.budgets, runs), key=lambda answer: answer.is_bad)
    cells |= {
        "Modelled, a round": cost(lambda column, run: run.by_round(column).mean()),
        "Modelled, in all": cost(lambda column, run: run.by_round(column).sum()),
        "Worst device (J)": over(lambda run: run.worst_device_j(len(run.rounds))),
        "Budgets": budgets.value,
        "Samples that left": over(lambda run: own_exposure(run.summary), "{:.1%}".format),
    }
    if epsilon := max(run.summary.get("epsilon") or 0 for run in runs):
        cells["Epsilon"] = figure(epsilon)
    return cells


def _row(run: Run, folder: str, differing: list[str], target: float | None) -> dict[str, Any]:
    """Of table.csv."""
    summary, whole = run.summary, to_target(run.rounds, math.inf)
    spent = to_target(run.rounds, target or math.inf)
    return {
        "run": folder,
        **{key: run.settings.get(key) for key in differing},
        "stop_reason": summary["stop_reason"],
        "rounds_run": len(run.rounds),
        "score": score(summary),
        "worst_score": summary.get("worst_score"),
        **{key: whole[key] for key in ("time_s", "total_j", "exposure")},
        "worst_device_j": run.worst_device_j(len(run.rounds)),
        "target": target,
        **{f"{k}_to_target": spent[k] if spent["reached"] else None for k in ("time_s", "total_j")},
    }


def _differing_settings(runs: list[Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    return [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]


def _joined(texts: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(texts))
