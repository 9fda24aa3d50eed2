"""Charts of bars: plain ones, and those of one round, which the reader can change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ...common._array import Array
from .._output import figure
from .charts import Picks, packed, room_for
from .naming import short_names
from .style import BLUE, label
from .svg import MOVED

_TICKS = (0, 0.25, 0.5, 0.75, 1)
_ENDS = np.array([1, 1.2, 1.6, 2, 2.4, 3.2, 4, 4.8, 6, 8, 10])  # of axes whose quarters are round


@dataclass(frozen=True)
class Bars:
    x_name: str
    values: dict[str, float]

    @property
    def size(self) -> tuple[float, float]:
        return room_for(list(self.values)), 2.25

    def draw(self, axes: Axes) -> Picks:
        axes.barh(range(len(self.values)), list(self.values.values()), 0.7, color=BLUE)
        label(axes, self.x_name, "")
        _name_rows(axes, list(self.values))
        return {}

    def described(self) -> str:
        parts = (f"{name} {figure(value)}" for name, value in self.values.items())
        return f"{self.x_name}: {', '.join(parts)}."


@dataclass(frozen=True)
class Stretch:
    """One kind of bar. Its tables have rounds down and parties across, and NaN for no bar."""

    name: str
    colour: str
    start: Array
    end: Array
    band: tuple[float, float] = (0.1, 0.9)  # the part of a row's height that it takes


@dataclass(frozen=True)
class RoundBars:
    """It draws the round at `shown`. page.js moves the same bars for any other."""

    x_name: str
    parties: Sequence[str]
    stretches: Sequence[Stretch]
    scale: Array  # the end of the axis in each round
    rows: Array  # in each round, the parties that are shown
    notes: Sequence[str]
    shown: int
    pickable: int  # the parties from this one on are no devices

    @property
    def size(self) -> tuple[float, float]:
        return room_for(short_names(self.parties)), max(0.16 * self.rows.shape[1], 2.05)

    def draw(self, axes: Axes) -> Picks:
        scale, parties = _rounded_up(self.scale), self.rows[self.shown]
        tables = []
        for index, one in enumerate(self.stretches):
            start, end = one.start / scale[:, None], one.end / scale[:, None]
            tables += [packed(start), packed(end)]
            path = _rectangles(start[self.shown, parties], end[self.shown, parties], one.band)
            look = {"facecolor": one.colour, "linewidth": 0, "gid": f"{MOVED}bars-{index}"}
            axes.add_artist(PathPatch(path, label=one.name, **look))

        names = short_names(self.parties)
        ticks = [[figure(part * end) for part in _TICKS] for end in scale.tolist()]
        axes.set(xlabel=self.x_name, xlim=(0, 1))
        axes.set_xticks(_TICKS, ticks[self.shown])
        _name_rows(axes, [names[party] for party in parties])
        for kind, texts in (("tick", axes.get_xticklabels()), ("row", axes.get_yticklabels())):
            for index, text in enumerate(texts):
                text.set_gid(f"{MOVED}{kind}-{index}")
        return {
            "tables": tables,
            "bands": [one.band for one in self.stretches],
            "names": names,
            "pickable": self.pickable,
            "rows": self.rows.tolist(),
            "ticks": ticks,
            "notes": list(self.notes),
        }

    def described(self) -> str:
        kinds = ", ".join(one.name for one in self.stretches)
        return f"{self.x_name}, with a row of bars for each device: {kinds}."


def _rounded_up(ends: Array) -> Array:
    decades = 10 ** np.floor(np.log10(np.where(ends > 0, ends, 1)))
    return decades * _ENDS[np.searchsorted(_ENDS, ends / decades * (1 - 1e-9))]


def _rectangles(starts: Array, ends: Array, band: tuple[float, float]) -> Path:
    """One for each row. A missing one has no width, since page.js needs the path to be there."""
    is_known = ~np.isnan(starts + ends)
    left, right = np.where(is_known, starts, 0), np.where(is_known, ends, 0)
    upper, lower = (np.arange(len(starts)) + part - 0.5 for part in band)
    corners = [(left, upper), (right, upper), (right, lower), (left, lower)]
    return Path.make_compound_path_from_polys(np.array(corners).transpose(2, 0, 1))


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.grid(False, axis="y")
