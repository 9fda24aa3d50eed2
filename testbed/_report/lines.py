"""Charts of lines and points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...common._array import Array
from ...common._text.values import as_text
from .._output import as_cell, figure
from .charts import Chart, Picks, Table, chart, packed
from .naming import short_names
from .style import label, line_style

_MOST_MARKS = 12  # on a line
_MOST_DESCRIBED = 8


@dataclass(frozen=True)
class Series:
    name: str | None
    x: Array
    y: Array
    span: tuple[Array, Array] | None = None  # the lowest and the highest y at each x
    style: dict[str, Any] = field(default_factory=dict)
    x_span: tuple[float, float] | None = None  # of a single point


@dataclass(frozen=True)
class Lines:
    x_name: str
    y_name: str
    series: Sequence[Series]
    bottom: float | None = 0  # of the y axis; None follows the data
    top: float | None = None
    level: float | None = None  # of a black line
    is_log_x: bool = False
    x_labels: Sequence[str] = ()  # for x from 0 on, where it counts choices
    # Each device's x and y, with points down and devices across. All may share one column of x.
    devices: tuple[Array, Array] | None = None

    size = 0.8, 2.25

    def draw(self, axes: Axes) -> Picks:
        for index, series in enumerate(self.series):
            _draw(axes, series, index)
        if self.level is not None:
            axes.axhline(self.level, color="black", linewidth=0.8)
        label(axes, self.x_name, self.y_name)
        top = axes.get_ylim()[1]
        if self.bottom is not None:
            top = self.bottom + 1.05 * max(top - self.bottom, 1e-9)
        axes.set_ylim(self.bottom, top if self.top is None else min(self.top, top))
        if self.is_log_x:
            _log_scale(axes)
        if self.x_labels:
            names = short_names(self.x_labels, max(48 // len(self.x_labels), 6))
            axes.set_xticks(range(len(names)), names, fontsize=9)
            axes.set_xlim(-0.5, len(names) - 0.5)
        if self.devices is None:
            return {}
        x, y = (
            (values - low) / (high - low)
            for values, (low, high) in zip(
                self.devices, (axes.get_xlim(), axes.get_ylim()), strict=True
            )
        )
        return {"x": np.nan_to_num(x).round(4).tolist(), "tables": [packed(y)]}

    def described(self) -> str:
        parts = [f"{self.y_name} against {self.x_name}."]
        for series in self.series[:_MOST_DESCRIBED]:
            if len(y := series.y[~np.isnan(series.y)]):
                values = " to ".join(dict.fromkeys(map(figure, (y[0], y[-1]))))
                parts.append(f"{series.name or 'It is'}: {values}.")
        return " ".join(parts)

    def table(self) -> Table:
        return [["series", *map(as_text, (self.x_name, self.y_name)), "low", "high"], *self._rows()]

    def _rows(self) -> Iterator[list[object]]:
        for series in self.series:
            columns = series.x, series.y, *(series.span or [np.nan * series.y] * 2)
            for x, *values in zip(*(column.tolist() for column in columns), strict=True):
                place = as_cell(self.x_labels[int(x)]) if self.x_labels else x
                yield [as_text(series.name), place, *(v if v == v else None for v in values)]


def paper_chart(title: str, lines: Lines, note: str = "") -> Chart:
    return chart(title, lines, note, lines.table())


def mean_of(name: str | None, x: Array, ys: Array, style: dict[str, Any]) -> Series:
    """`ys` has a row for each seed."""
    return Series(name, x, ys.mean(0), (ys.min(0), ys.max(0)) if len(ys) > 1 else None, style)


def _draw(axes: Axes, series: Series, index: int) -> None:
    x, y = series.x, series.y
    style = line_style(index)
    style |= {"marker": "o" if len(x) <= _MOST_MARKS else ""} | series.style
    if style["linestyle"] and len(x) > 2 * _MOST_MARKS:
        style["markevery"] = (index * len(x) // 50 % len(x), len(x) // 6)
    axes.plot(x, y, label=series.name, **style)
    if series.span and len(x) > 1:
        axes.fill_between(x, *series.span, color=style["color"], alpha=0.18, linewidth=0)
    elif series.span:
        axes.vlines(x, *series.span, color=style["color"], linewidth=1)
    if series.x_span:
        axes.hlines(y, *series.x_span, color=style["color"], linewidth=1)


def _log_scale(axes: Axes) -> None:
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1,) if high > 300 * low else (1, 3) if high > 20 * low else (1, 2, 3, 5)
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
