"""A comparison's page, with what may make its ranking mislead, and its tables for a paper."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...common._files import refuse_to_replace, write_atomically
from ...common._settings.compose import as_override
from ...common._text.values import as_text
from .._output import write_csv
from .._report import naming
from .._report.page import REPORT, REPORT_MARK, filled
from .._report.runs import Run
from .._report.style import styled
from . import standings as ranking
from .comparison import Comparison
from .comparison_charts import Charts
from .gains import gains_by_target
from .search import CLOCK
from .standings import Standing
from .target import OBJECTIVES, target_name

_LATE_GAIN = 0.15  # if a method's last trials gain this much, more would probably gain too


def write_report(comparison: Comparison) -> tuple[list[str], list[list[str]], list[str]]:
    """Also gives the table's headings and rows, and the sentences below it, for the terminal."""
    folder, settings, results = comparison.folder, comparison.settings, comparison.results()
    standings = ranking.standings(results)
    runs = {m: {s: comparison.rounds(m, s) for s in settings.seeds} for m in comparison.methods}
    objective = settings.objective
    gains = gains_by_target(runs, comparison.baselines, settings.target, OBJECTIVES[objective])
    warnings = _cautions(comparison, standings)
    first = Run.read(folder / results[0]["run"]).settings
    chosen = {method: comparison.chosen(method) for method in comparison.methods}
    refuse_to_replace(folder / REPORT, REPORT_MARK, "a report")
    _write_rows(folder / "results.csv", results)
    _write_rows(folder / "table.csv", ranking.table_rows(standings))
    if gains:
        _write_rows(folder / "gains.csv", list(map(asdict, gains)))

    heads, rows = ranking.table(standings)
    verdicts = [ranking.verdict(standings, objective)]
    verdicts += [g.sentence(objective) for g in gains if g.target == round(settings.target, 6)]
    is_regression = any(row["r2"] is not None for row in results)
    charts = Charts(runs, settings.target, is_regression, folder / "figures")
    with styled():
        curves = charts.curves()
        others = charts.gain(gains, objective) + charts.trade_offs(standings)
    target = target_name(settings.target, is_regression)
    page = filled(
        "comparison.html",
        title=f"{len(standings)} methods on {naming.data_name(first)}, to {target}",
        model=naming.model_name(first),
        cell=naming.cell_name(first),
        settings=settings,
        heads=heads,
        rows=[[naming.method_name(row[0]), *row[1:]] for row in rows],
        verdicts=verdicts,
        cautions=warnings,
        curves=curves,
        charts=others,
        chosen={m: " ".join(map(as_override, own, own.values())) for m, own in chosen.items()},
        runs=[
            [r["method"], str(r["seed"]), "yes" if r["reached"] else "no", r["run"]]
            for r in results
        ],
    )
    write_atomically(folder / REPORT, page.encode())
    return heads, rows, [*verdicts, *warnings]


def _cautions(comparison: Comparison, standings: list[Standing]) -> list[str]:
    if comparison.settings.trials:
        found = list(_about_tuning(comparison, standings))
    else:
        found = ["No method was tuned (compare.trials=0), so the ranking may mislead."]
    if free := [method for method in comparison.methods if _edge_is_free(comparison, method)]:
        found.append(
            f"The edge trains at 0 W under {', '.join(free)}, so its energy is not counted; "
            "see edge.power_w."
        )
    shared = comparison.shared
    if not (shared.cost.latency_s or shared.cost.downlink or shared.cell.link):
        found.append(
            "Rounds are free of latency and download, which flatters methods with many rounds; "
            "see cost.latency_s and cost.downlink."
        )
    return found


def _about_tuning(comparison: Comparison, standings: list[Standing]) -> Iterator[str]:
    for standing in standings:
        method, space = standing.method, comparison.space(standing.method)
        if not space:
            yield f"{method} has no search space, so it was not tuned."
        elif list(space.preset) == [CLOCK]:
            yield f"{method} has no search space, so only its clock was tuned."
        elif signs := list(_signs_of_undertuning(comparison, standing)):
            role = "The baseline " if method in comparison.baselines else ""
            yield f"{role}{method} may be undertuned: {'; '.join(signs)}."
    if any(map(comparison.is_private, comparison.methods)):
        yield (
            "Each epsilon is that of one run. Tuning on private data spends more privacy, which "
            "nobody counts, so tune on public data."
        )
    if comparison.tuned_for == "energy_j":
        yield (
            "An earlier mecfl began this comparison, so the tuning left out the edge's energy and "
            "the clock, and the ranking may mislead."
        )


def _signs_of_undertuning(comparison: Comparison, standing: Standing) -> Iterator[str]:
    method, trials = standing.method, comparison.settings.trials
    space, chosen = comparison.space(method), comparison.chosen(method)
    if keys := space.at_edge(chosen):
        edges = ", ".join(f"{key}={chosen[key]}" for key in keys)
        yield f"it is at the edge of its search space in {edges}"
    if trials < len(space):
        yield f"it had {trials} trial(s) for {len(space)} settings"
    scores = [comparison.score(method, str(n)) for n in range(trials)]
    earlier = min(scores[: len(scores) - len(scores) // 4], default=None)
    if earlier and not (best := min(scores)).missed:
        is_late = earlier.missed or best.value < (1 - _LATE_GAIN) * earlier.value
        if is_late:
            yield "its last trials were still getting much better"
    if misses := standing.seeds - len(standing.reached):
        yield f"it missed the target on {misses} of {standing.seeds} seed(s)"


def _edge_is_free(comparison: Comparison, method: str) -> bool:
    runs = (comparison.rounds(method, seed) for seed in comparison.settings.seeds)
    return any(record.edge_train_s and not record.edge_energy_j for run in runs for record in run)


def _write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> object:
        return str(value).lower() if isinstance(value, bool) else as_text(value)

    write_csv(path, [rows[0], *(map(cell, row.values()) for row in rows)])
