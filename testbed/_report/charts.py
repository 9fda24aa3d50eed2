"""The report's charts, as SVG. Each reads the same with four devices and with a thousand."""

import io
import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...common._array import Array
from ...common._files import write_atomically
from ...server._records.rows import RoundRecord
from .runs import Run
from .style import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, label, line_style

_MOST_LINES = 6  # devices that get a line each
MOST_BARS = 10
_IDLE = "#dddddd"


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    files: dict[str, bytes]  # by their suffix

    @property
    def svg(self) -> str:
        """For a page: without the addresses of its namespaces, or the ids that would repeat."""
        svg = self.files["svg"].decode()
        return re.sub(
            r' (xmlns(:xlink)?="[^"]*"|id="[a-z][\w.]*_\d+")', "", svg[svg.index("<svg") :]
        )

    def save(self, folder: Path) -> None:
        """A round's number is no part of the name, so a resumed run replaces the file."""
        name = "_".join(re.findall(r"[a-z]\w*", self.title.lower().replace("'", "")))
        for suffix, content in self.files.items():
            write_atomically(folder / f"{name}.{suffix}", content)


def chart(
    title: str, note: str, draw: Callable[[Axes], None], left: float = 0.16, with_pdf: bool = False
) -> Chart:
    # Fixed margins, because an automatic layout would draw everything twice.
    figure = Figure(figsize=(4.6, 3.2))
    axes = figure.add_axes((left, 0.15, 0.96 - left, 0.7))
    draw(axes)
    handles: list[Any] = [*axes.lines, *axes.collections, *axes.containers]
    if shown := [h for h in handles if not str(h.get_label()).startswith(("_child", "_container"))]:
        names = [str(handle.get_label()) for handle in shown]
        tight = {"columnspacing": 1, "handlelength": 1.6, "borderpad": 0}
        axes.set_position(
            (left, 0.15, 0.96 - left, min(0.82 - 0.06 * math.ceil(len(shown) / 3), 0.7))
        )
        figure.legend(shown, names, loc="upper center", ncols=3, **tight)
    undated = {"svg": dict.fromkeys(["Date", "Creator", "Format", "Type"])}
    if with_pdf:
        undated["pdf"] = {"CreationDate": None}
    files = {}
    for suffix, metadata in undated.items():
        figure.savefig(file := io.BytesIO(), format=suffix, metadata=metadata)
        files[suffix] = file.getvalue()
    return Chart(title, note, files)


def lines(
    x_name: str,
    y_name: str,
    series: Sequence[tuple[str | None, Array, Array]],
    *,
    from_zero: bool = True,
) -> Callable[[Axes], None]:
    def draw(axes: Axes) -> None:
        for index, (name, x, y) in enumerate(series):
            axes.plot(x, y, marker="o" if len(x) <= 12 else "", label=name, **line_style(index))
        label(axes, x_name, y_name)
        if from_zero:
            _from_zero(axes)

    return draw


def means(
    x_name: str,
    y_name: str,
    groups: Sequence[Sequence[tuple[Array, Array]]],
    *,
    from_zero: bool = True,
) -> Callable[[Axes], None]:
    """For each group of curves, their mean and a band over their range, as far as all go."""

    def draw(axes: Axes) -> None:
        series = []
        for index, curves in enumerate(groups):
            shortest = min(len(x) for x, _ in curves)
            xs, ys = (np.array([curve[i][:shortest] for curve in curves]) for i in (0, 1))
            series.append((None, xs.mean(0), ys.mean(0)))
            if len(curves) > 1:
                colour = line_style(index)["color"]
                axes.fill_between(
                    xs.mean(0), ys.min(0), ys.max(0), color=colour, alpha=0.2, linewidth=0
                )
        lines(x_name, y_name, series, from_zero=from_zero)(axes)

    return draw


def over_rounds(
    run: Run, y_name: str, table: Array, limit: float | None = None
) -> Callable[[Axes], None]:
    """A line for each device or, for many, their median and range."""

    def draw(axes: Axes) -> None:
        rounds = run.shown_rounds
        if len(run.names) <= _MOST_LINES:
            series = [(_short(name), rounds, table[:, i]) for i, name in enumerate(run.names)]
            lines("Round", y_name, series, from_zero=False)(axes)
        else:
            with warnings.catch_warnings(action="ignore"):  # a round that nobody took part in
                low, median, high = np.nanpercentile(table, [0, 50, 100], axis=1)
            lines("Round", y_name, [("median device", rounds, median)], from_zero=False)(axes)
            axes.fill_between(
                rounds, low, high, color=SKY, alpha=0.35, linewidth=1, label="all devices"
            )
        if limit is not None:
            axes.axhline(limit, color="black", linewidth=0.8)
        _from_zero(axes)

    return draw


def timeline(run: Run, record: RoundRecord, rows: Array, lead_s: float) -> Callable[[Axes], None]:
    """`rows` are the devices to show. Offloading runs beside training, so it has a thin bar."""

    def draw(axes: Axes) -> None:
        y = np.arange(len(rows))
        train, upload, offload = (
            run.devices[c][rows] for c in ("train_s", "upload_s", "offload_s")
        )
        edge_from = lead_s + float(offload.max())
        if record.edge_start_s is not None:
            edge_from = lead_s + record.edge_start_s
        axes.barh([*y, len(rows)], record.time_s, 0.8, color=_IDLE, label="idle")
        if lead_s:
            axes.barh([*y, len(rows)], lead_s, 0.8, color=GREY, label="latency, download")
        axes.barh(y, train, 0.8, left=lead_s, color=BLUE, label="local training")
        axes.barh(
            y,
            upload,
            0.8,
            left=lead_s + np.maximum(train, offload.max()),
            color=PINK,
            label="upload",
        )
        axes.barh(y + 0.2, offload, 0.4, left=lead_s, color=ORANGE, label="offload")
        axes.barh(
            len(rows), record.edge_train_s, 0.8, left=edge_from, color=GREEN, label="edge training"
        )
        label(axes, "Modelled time (s)", "")
        _name_rows(axes, [*map(run.devices.name, rows), "edge server"])

    return draw


def energy_by_part(parts: dict[str, float]) -> Callable[[Axes], None]:
    def draw(axes: Axes) -> None:
        axes.barh(range(len(parts)), list(parts.values()), 0.7, color=BLUE)
        label(axes, "Modelled energy (J)", "")
        _name_rows(axes, list(parts))

    return draw


def energy_by_device(run: Run) -> Callable[[Axes], None]:
    def draw(axes: Axes) -> None:
        rows = run.devices
        took_part = ~np.isnan(rows.most("energy_j"))
        mean, most = rows.mean("energy_j")[took_part], rows.most("energy_j")[took_part]
        budget = rows.most("budget_j")[took_part]
        if len(budget) <= MOST_BARS:
            y = np.arange(len(budget))
            axes.barh(y, most, 0.7, color=SKY, label="highest round")
            axes.barh(y, mean, 0.35, color=BLUE, label="mean")
            if run.has_budgets:
                axes.vlines(budget, y - 0.45, y + 0.45, color="black", label="budget")
            label(axes, "Modelled energy in a round (J)", "")
            _name_rows(axes, np.array(run.names, dtype=object)[took_part].tolist())
        else:
            size = 4 if len(budget) <= 100 else 1.5
            axes.plot(budget, most, "^", color=RED, markersize=size, label="highest round")
            axes.plot(budget, mean, "o", color=BLUE, markersize=size, label="mean")
            ends = [budget.min(), budget.max()]
            axes.plot(ends, ends, color=GREY, linewidth=1, label="budget")
            label(axes, "The device's budget (J)", "Modelled energy (J)")

    return draw


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), [_short(name) for name in names], fontsize=9)
    axes.invert_yaxis()
    axes.grid(False, axis="y")


def _from_zero(axes: Axes) -> None:
    axes.set_ylim(0, 1.05 * max(axes.get_ylim()[1], 1e-9))


def _short(name: str) -> str:
    return name if len(name) <= 11 else f"{name[:5]}…{name[-5:]}"
