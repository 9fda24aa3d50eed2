"""The page, table and figures of a sweep of comparisons: each method's cost against a setting."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from .._output import counted, write_rows
from .._report import naming
from .._report.charts import Chart
from .._report.lines import Lines, Series, paper_chart
from .._report.style import DASHES, styled
from .._report.templates import REPORT, check_replaceable, link, write_page
from .cautions import cautions
from .comparison_charts import ENERGY, TIME
from .comparison_page import Outcome
from .standings import COLUMNS, Standing
from .sweep import ComparisonSweep, point_name

_NOTE = "Means over the seeds, with their range. A method that missed on any seed has no point."


def write_sweep(
    sweep: ComparisonSweep, outcomes: list[Outcome]
) -> tuple[list[str], list[list[str]]]:
    """Also gives the table's headings and rows, for the terminal."""
    check_replaceable(page := sweep.folder / REPORT)
    has_score = any(one.settings.objective == "score" for one in outcomes)
    shown = [*["score"] * has_score, "time_s", "total_j", "exposure"]
    records, rows, linked = [], [], []
    for point, outcome in zip(sweep.points, outcomes, strict=True):
        gains = {gain.method: gain for gain in outcome.gains}
        for one in outcome.standings:
            gain = gains.get(one.method)
            of_gain = {
                key: gain and getattr(gain, key) for key in ("baseline", "gain", "low", "high")
            }
            records.append(point | one.row() | of_gain | {"folder": outcome.comparison.folder.name})
            cells = [f"{len(one.counted)} of {one.seeds}", *map(one.shown, shown)]
            gained, over = (f"{gain.gain:.2f}", gain.baseline) if gain else ("", "")
            rows.append([name := ", ".join(point.values()), one.method, *cells, gained, over])
            own_page = link(name, outcome.comparison.folder / REPORT, page)
            linked.append(
                [own_page, naming.method_name(one.method), *cells, gained, naming.method_name(over)]
            )
    write_rows(sweep.folder / "sweep.csv", records)

    plotted = {"Time": ("time_s", TIME), "Energy": ("total_j", ENERGY)}
    if has_score:
        plotted = {"Score": ("score", "Best test score")} | plotted
    with styled():
        charts = [_against(sweep, outcomes, title, *axis) for title, axis in plotted.items()]
    for drawn in charts:
        drawn.save(sweep.folder / "figures")
    keys = ", ".join(sweep.points[0])
    heads = [
        keys,
        "Method",
        "Seeds that count",
        *(COLUMNS[key][0] for key in shown),
        "Gain",
        "Over",
    ]
    abouts, goals = [one.about() for one in outcomes], {one.goal for one in outcomes}
    notes = [cautions(one.comparison, one.standings, naming.method_name) for one in outcomes]
    write_page(
        page,
        "comparison.html",
        title=f"{counted(len(outcomes), 'comparison')} by {keys}"
        + (f", {goals.pop()}" if len(goals) == 1 else ""),
        about=[line for line in abouts[0] if all(line in own for own in abouts)]
        + ["Each value leads to its comparison, which has the intervals and the runs."],
        verdicts=[
            f"At {point_name(point)}: {line}"
            for point, outcome in zip(sweep.points, outcomes, strict=True)
            for line in (outcome.against_the_baseline(naming.method_name) if has_score else ())
        ],
        assumed=f"At {point_name(sweep.points[0])}: {line}"
        if (line := outcomes[0].assumed())
        else "",
        heads=heads,
        rows=linked,
        tables=["sweep.csv"],
        cautions=dict.fromkeys(
            note if all(note in other for other in notes) else f"At {point_name(point)}: {note}"
            for point, own in zip(sweep.points, notes, strict=True)
            for note in own
        ),
        heading="Figures",
        charts=charts,
    )
    return heads, rows


def _against(
    sweep: ComparisonSweep, outcomes: list[Outcome], title: str, column: str, y_name: str
) -> Chart:
    """The first swept setting is the axis. Each value of the others gives each method a line."""
    key = next(iter(sweep.points[0]))
    values = list(dict.fromkeys(point[key] for point in sweep.points))
    numbers = np.array(list(map(_number, values)))
    are_numbers = bool(np.isfinite(numbers).all())
    x = numbers if are_numbers else np.arange(len(values))
    lines = defaultdict[tuple[str, str], Any](lambda: np.full((3, len(x)), np.nan))
    for point, outcome in zip(sweep.points, outcomes, strict=True):
        rest = point_name({other: value for other, value in point.items() if other != key})
        for one in outcome.standings:
            lines[one.method, rest][:, values.index(point[key])] = _summed_up(one, column)

    methods, rests = (list(dict.fromkeys(part)) for part in zip(*lines, strict=True))
    series, order = [], np.argsort(x)
    for (method, rest), table in lines.items():
        style = naming.method_style(method, methods)
        if rest:
            style["linestyle"] = DASHES[rests.index(rest) % len(DASHES)]
        name, (mean, low, high) = f"{naming.method_name(method)} {rest}".strip(), table[:, order]
        series.append(Series(name, x[order], mean, (low, high), style))
    drawing = Lines(
        key,
        y_name,
        series,
        bottom=None if column == "score" else 0,
        is_log_x=are_numbers and x.max() > 30 * x.min() > 0,
        x_labels=() if are_numbers else values,
    )
    return paper_chart(f"{title} against {key}", drawing, _NOTE)


def _summed_up(one: Standing, column: str) -> list[float]:
    values = one.values(column)
    return [one.mean(column), min(values), max(values)] if one.is_whole else [math.nan] * 3


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
