"""A comparison's page, and its tables for a paper."""

from dataclasses import asdict

from ...common._files import refuse_to_replace, write_atomically
from ...common._settings.compose import as_override
from .._report import naming
from .._report.page import REPORT, REPORT_MARK, filled
from .._report.runs import Run
from .._report.style import styled
from . import standings as ranking
from .cautions import cautions
from .comparison import Comparison, write_csv
from .comparison_charts import Charts
from .gains import gains_by_target
from .target import OBJECTIVES, target_name


def write_report(comparison: Comparison) -> tuple[list[str], list[list[str]], list[str]]:
    """Also gives the table's headings and rows, and the sentences below it, for the terminal."""
    folder, settings, results = comparison.folder, comparison.settings, comparison.results()
    standings = ranking.standings(results)
    runs = {m: {s: comparison.rounds(m, s) for s in settings.seeds} for m in comparison.methods}
    objective = settings.objective
    gains = gains_by_target(runs, comparison.baselines, settings.target, OBJECTIVES[objective])
    warnings = cautions(comparison, standings)
    first = Run.read(folder / results[0]["run"]).settings
    chosen = {method: comparison.chosen(method) for method in comparison.methods}
    refuse_to_replace(folder / REPORT, REPORT_MARK, "a report")
    write_csv(folder / "results.csv", results)
    write_csv(folder / "table.csv", ranking.table_rows(standings))
    if gains:
        write_csv(folder / "gains.csv", list(map(asdict, gains)))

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
