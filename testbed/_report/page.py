"""`mecfl report`: from run folders to one HTML file that needs no network."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes

from ...common._array import Array
from ...common._errors import InputError
from ...common._files import refuse_to_replace, write_atomically
from ...common._settings.fields import user_path
from ...server._records.assumptions import assumptions_line
from ...server._records.console import REASONS
from ...server._records.scores import score, warnings
from ...server._records.summary import energy_parts
from . import findings, naming
from .charts import (
    MOST_BARS,
    Chart,
    chart,
    energy_by_device,
    energy_by_part,
    lines,
    means,
    over_rounds,
    timeline,
)
from .runs import Run, find_runs
from .style import line_style, styled

REPORT = "report.html"
REPORT_MARK = "· mecfl</title>".encode()
MOST_RUNS = 200
_DASH_ARRAYS = {"-": "none", "--": "7 3", "-.": "9 3 2 3", ":": "2 3"}


def report(arguments: Sequence[str]) -> Path:
    """The arguments are folders, and at most one out=FILE."""
    outs = [user_path(Path(a.removeprefix("out="))) for a in arguments if a.startswith("out=")]
    folders = [Path(a) for a in arguments if not a.startswith("out=")]
    if not folders:
        raise InputError("name a run folder, several, or a sweep's: mecfl report RUN... [out=FILE]")
    paths = [path for folder in folders for path in find_runs(folder)]
    if len(paths) > MOST_RUNS:
        raise InputError(f"{len(paths)} runs are too many for one page; the limit is {MOST_RUNS}")
    out = outs[-1] if outs else (folders[0] if len(folders) == 1 else Path()) / REPORT
    out = out / REPORT if out.is_dir() else out
    if out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir():
        raise InputError(f"out={out}: must be a name that ends in .html, in a folder that exists")
    refuse_to_replace(out, REPORT_MARK, "a report")
    content = _content([Run.read(path) for path in paths])
    write_atomically(out, filled("page.html", live=False, **content).encode())
    if out.parent.absolute() == paths[0].absolute() and "sections" in content:
        (figures := paths[0] / "figures").mkdir(exist_ok=True)
        for drawn in chain(*content["sections"].values()):
            drawn.save(figures)
    return out.absolute()


def _content(runs: list[Run]) -> dict[str, Any]:
    with styled():
        return _one(runs[0]) if len(runs) == 1 else _several(runs)


def filled(template: str, **content: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return templates.get_template(template).render(content, most_rows=findings.MOST_ROWS)


def _one(run: Run) -> dict[str, Any]:
    summary = run.summary
    devices = max(len(run.names) if run.rounds else 0, int(run.settings["cell.devices"]))
    settings = run.settings | {"cell.devices": str(devices)}
    state = (REASONS | {"rounds": "finished"}).get(summary["stop_reason"], summary["stop_reason"])
    has_model = summary["command"] not in ("plan", "app")
    model = f"The model is {naming.model_name(settings)}. " if has_model else ""
    about = {
        "title": naming.run_title(settings, summary),
        "subtitle": f"{model}The cell has {naming.cell_name(settings)}. "
        f"{run.path.absolute().name}: {len(run.rounds)} rounds, {state}.",
        "error": summary["error"],
        "settings": run.settings,
    }
    if not run.rounds:
        return about
    return about | {
        "answers": findings.answers(run),
        "sections": {
            "Learning": _learning([[run]]),
            "Time and energy": _time_and_energy(run),
            "Decisions": _decisions(run),
        },
        "warnings": list(warnings(summary)),
        "test_set": summary.get("test_set"),
        "assumed": assumptions_line(summary),
        "scores": findings.score_table(run),
        "recall": findings.recall_table(run),
        "confusion": findings.confusion(run),
        "batteries": findings.batteries(run),
        "faults": findings.faults(run),
        "devices": findings.device_table(run),
    }


def _learning(groups: list[list[Run]]) -> list[Chart]:
    tested = [run for runs in groups for run in runs if score(run.summary) is not None]
    if not tested:
        return []
    name, is_regression = tested[0].score_name, tested[0].is_regression

    def scores(run: Run) -> Array:
        """The first rounds' r2 can be far below 0, and would squeeze the rest."""
        return (
            np.maximum(run.by_round("r2"), -1) if is_regression else 100 * run.by_round("accuracy")
        )

    def against(x_name: str, x: Callable[[Run], Array]) -> Callable[[Axes], None]:
        curves = [[_known(x(run), scores(run)) for run in runs] for runs in groups]
        y_name = "Test r2" if is_regression else "Test accuracy (%)"
        return means(x_name, y_name, curves, from_zero=False)

    losses = [[_known(r.by_round("round"), r.by_round("loss")) for r in runs] for runs in groups]
    by_time = against("Modelled time (s)", lambda run: run.by_round("time_s").cumsum())
    return [
        chart(f"{name} against rounds", "", against("Round", lambda run: run.by_round("round"))),
        chart(f"{name} against time", "", by_time),
        chart("Loss against rounds", "", means("Round", "Test loss", losses)),
    ]


def _known(x: Array, y: Array) -> tuple[Array, Array]:
    """Not every round is tested."""
    return x[~np.isnan(y)], y[~np.isnan(y)]


def _time_and_energy(run: Run) -> list[Chart]:
    rounds = run.by_round("round")
    times = {"modelled": "time_s", "measured wall": "wall_s", "lower bound": "lower_bound_s"}
    series = [(name, rounds, run.by_round(column)) for name, column in times.items()]
    known = [one for one in series if not np.isnan(one[2]).all()]
    charts = [chart("Round time", "", lines("Round", "Time (s)", known))]
    if worked := findings.last_worked_round(run):
        record, rows = worked
        note = findings.who_held_it_up(run, record, rows)
        if len(rows) > MOST_BARS:
            slow = MOST_BARS - 1
            note += f" Shown: the {slow} slowest devices, and the longest offload of the rest."
            rows = np.append(
                rows[:slow], rows[slow + run.devices["offload_s"][rows[slow:]].argmax()]
            )
        bars = timeline(run, record, rows, findings.lead_s(record))
        budget_j = run.by_device("budget_j")
        left = 0.23 if len(run.names) <= MOST_BARS else 0.16
        charts = [
            chart(f"Timeline of round {record.round}", note, bars, left=0.23),
            *charts,
            chart("Where the energy went", "", energy_by_part(energy_parts(run.summary)), 0.23),
        ]
        if run.has_budgets or len(run.names) <= MOST_BARS:
            title = "Each device's energy" + " and budget" * run.has_budgets
            charts.append(chart(title, "", energy_by_device(run), left))
        for kind, column in (("Modelled", "energy_j"), ("Measured", "measured_energy_j")):
            use = 100 * run.by_device(column) / budget_j
            if run.has_budgets and not np.isnan(use).all():
                draw = over_rounds(run, f"{kind} (% of budget)", use, limit=100)
                charts.append(chart(f"{kind} energy over the rounds", "", draw))
    if not np.isnan(left_j := run.by_device("battery_j", active=False)).all():
        charts.append(chart("Batteries", "", over_rounds(run, "Modelled energy left (J)", left_j)))
    return charts


def _decisions(run: Run) -> list[Chart]:
    """A chart that would show only zeros is left out."""
    cap = run.settings["offload.max_exposure"]
    limit = None if cap == "null" else 100 * float(cap)
    shares = [
        ("Delta: samples left to the edge", "delta", "Share of samples (%)"),
        ("Gamma: CPU speed", "gamma", "Share of full speed (%)"),
        ("Band for offloading", "offload_share", "Share of the band (%)"),
        ("Band for the model's upload", "upload_share", "Share of the band (%)"),
    ]
    charts = [
        chart(title, "", over_rounds(run, unit, 100 * table))
        for title, column, unit in shares
        if np.nan_to_num(table := run.by_device(column)).any()
    ]
    if np.nan_to_num(exposure := 100 * run.by_device("exposure", active=False)).any():
        note = "" if limit is None else "The black line is the server's cap."
        draw = over_rounds(run, "Share of samples (%)", exposure, limit)
        charts.append(chart("Exposure: samples that have ever left", note, draw))
    return charts + _epsilon(run)


def _epsilon(run: Run) -> list[Chart]:
    if run.summary.get("epsilon") is None:
        return []
    spent = [(None, run.by_round("round"), run.by_round("epsilon"))]
    return [chart("Privacy spent", "", lines("Round", "Largest epsilon", spent))]


def _several(runs: list[Run]) -> dict[str, Any]:
    groups = findings.by_all_but_seed(runs)

    def compare(title: str, unit: str, column: str, factor: float = 1) -> Chart:
        curves = [[(r.by_round("round"), factor * r.by_round(column)) for r in g] for g in groups]
        return chart(title, "", means("Round", unit, curves))

    def joined(texts: Iterable[str]) -> str:
        return ", ".join(dict.fromkeys(texts))

    differing = findings.differing_settings(runs)
    parent = os.path.commonpath([run.path.absolute().parent for run in runs])
    target = findings.shared_score(runs)
    answers = [findings.compared(group, target) if group[0].rounds else [] for group in groups]
    averaged = ". Runs that differ only in their seed show as mean ± deviation, or as a band"
    return {
        "heads": [answer.name for answer in max(answers, key=len)],
        "title": f"{len(runs)} runs side by side",
        "subtitle": f"Settings that differ: {', '.join(differing) or 'none'}"
        + averaged * (len(groups) < len(runs)),
        "differing": differing,
        "compared": [
            {
                "name": joined(str(run.path.absolute().relative_to(parent)) for run in group),
                "colour": line_style(index)["color"],
                "dashes": _DASH_ARRAYS[line_style(index)["linestyle"]],
                "settings": [joined(r.settings.get(key, "") for r in group) for key in differing],
                "rounds": joined(str(len(run.rounds)) for run in group),
                "answers": {answer.name: answer for answer in answers[index]},
            }
            for index, group in enumerate(groups)
        ],
        "sections": {
            "Learning": _learning(groups),
            "Time, energy and exposure": [
                compare("Round time", "Modelled time (s)", "time_s"),
                compare("All devices' energy", "Modelled energy (J)", "energy_j"),
                compare(
                    "The device furthest into its budget",
                    "Modelled (% of budget)",
                    "worst_budget_use",
                    100,
                ),
                compare("Samples that have ever left", "Share of all samples (%)", "exposure", 100),
            ],
        },
        "settings": {k: v for k, v in runs[0].settings.items() if k not in differing},
    }


if __name__ == "__main__":  # for the live page
    page = filled("page.html", live=True, **_content([Run.read(Path(sys.argv[1]))]))
    sys.stdout.buffer.write(page.encode())
