"""The paper's Figures 3 to 10."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...common._array import Array
from .._output import write_csv
from .._report.style import label, line_style, styled
from .paper_runs import CENTRE, DELTAS, EDGE, GAMMAS, Study

_LOSS, _TIME, _ENERGY = "Mean test loss", "Modelled time (s)", "Modelled energy (J)"
_DELTA, _GAMMA = "Delta (share offloaded)", "Gamma (share of CPU speed)"
_OURS, _THEIRS = "with offloading", "traditional FL"


@dataclass(frozen=True)
class Panel:
    y_name: str
    series: dict[str, Array]


@dataclass(frozen=True)
class PaperFigure:
    name: str
    x_name: str
    x: Sequence[float]
    panels: list[Panel]


def figures(study: Study) -> Iterator[PaperFigure]:
    swept, deltas, gammas, paper = study.swept, study.by_delta, study.by_gamma, study.paper
    rounds = paper.by_round("round").tolist()

    def both(y_name: str, values: Callable[[str], Array]) -> Panel:
        return Panel(y_name, {device: values(device) for device in (CENTRE, EDGE)})

    def beside_delta_0(y_name: str, column: str) -> Panel:
        values = swept(deltas, column)
        return Panel(y_name, {_OURS: values, _THEIRS: np.full(len(values), values[0])})

    def beside_fedavg(y_name: str, column: str) -> Panel:
        return Panel(
            y_name, {_OURS: paper.by_round(column), _THEIRS: study.fedavg.by_round(column)}
        )

    def converging(y_name: str, column: str) -> Panel:
        return both(y_name, lambda device: study.of(paper, column, device))

    def split(device: str) -> Panel:
        parts = {"local training": "train_s", "upload": "upload_s", "offload": "offload_s"}
        series = {name: swept(deltas, column, device) for name, column in parts.items()}
        return Panel(
            f"Modelled time (s),\n{device}",
            series | {"edge training": swept(deltas, "edge_train_s")},
        )

    yield PaperFigure(
        "fig3-loss-time-by-delta",
        _DELTA,
        DELTAS,
        [beside_delta_0(_LOSS, "loss"), beside_delta_0(_TIME, "time_s")],
    )
    losses = {
        "the paper's equations": swept(gammas, "loss"),
        "if a slower CPU does fewer steps": swept(study.by_gamma_fewer_steps, "loss"),
    }
    for name, x_name, x, runs, loss in (
        ("fig4-by-gamma", _GAMMA, GAMMAS, gammas, losses),
        ("fig5-by-delta", _DELTA, DELTAS, deltas, {"the shared model": swept(deltas, "loss")}),
    ):
        energy = Panel(_ENERGY, {d: swept(runs, "energy_j", d) for d in (CENTRE, EDGE)})
        time = Panel(_TIME, {d: study.device_time_s(runs, d) for d in (CENTRE, EDGE)})
        yield PaperFigure(name, x_name, x, [Panel(_LOSS, loss), energy, time])
    yield PaperFigure("fig6-time-split", _DELTA, DELTAS, [split(CENTRE), split(EDGE)])
    over_rounds = {
        "fig7-loss-time-by-round": [beside_fedavg(_LOSS, "loss"), beside_fedavg(_TIME, "time_s")],
        "fig8-convergence": [
            Panel(_LOSS, {"the shared model": paper.by_round("loss")}),
            Panel(
                _ENERGY,
                converging(_ENERGY, "energy_j").series
                | {"their budget": study.of(paper, "budget_j", EDGE)},
            ),
            Panel(_TIME, {"the round": paper.by_round("time_s")}),
        ],
        "fig9-delta-and-band": [
            converging(_DELTA, "delta"),
            converging("Offload share of the band", "offload_share"),
        ],
        "fig10-gamma-and-band": [
            converging(_GAMMA, "gamma"),
            converging("Upload share of the band", "upload_share"),
        ],
    }
    yield from (PaperFigure(name, "Round", rounds, panels) for name, panels in over_rounds.items())


def write(figure: PaperFigure, folder: Path) -> None:
    with styled():
        drawing = Figure(figsize=(3.7 * len(figure.panels), 3.4), layout="constrained")
        for axes, panel in zip(drawing.subplots(1, len(figure.panels)), figure.panels, strict=True):
            for index, (name, y) in enumerate(panel.series.items()):
                marker = "os^D"[index] if len(y) <= 12 else ""
                axes.plot(figure.x, y, marker=marker, label=name, **line_style(index))
            label(axes, figure.x_name, panel.y_name)
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=1 + (len(panel.series) > 3))
        for suffix in ("png", "pdf"):
            drawing.savefig(folder / f"{figure.name}.{suffix}", dpi=160)

    columns = {
        f"{' '.join(p.y_name.split())}: {name}": y
        for p in figure.panels
        for name, y in p.series.items()
    }
    rows = zip(figure.x, *columns.values(), strict=True)
    write_csv(folder / f"{figure.name}.csv", [[figure.x_name, *columns], *rows])
