"""Drawing a chart once, for a page and for a paper."""

import base64
import io
import math
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...common._array import Array
from ...common._files import write_atomically
from .._output import csv_bytes
from .naming import short_names
from .svg import inline

Picks = dict[str, Any]  # what page.js needs to show the reader's device and round
Table = Iterable[Iterable[object]]

WIDTH = 4.6  # inches, like the other lengths
_BELOW, _LEGEND_ROW, _POINTS = 0.5, 0.19, 72
_UNKNOWN = 255  # in place of NaN


class Drawing(Protocol):
    @property
    def size(self) -> tuple[float, float]:
        """The room to the left of the axes, and their height."""

    def draw(self, axes: Axes) -> Picks: ...

    def described(self) -> str:
        """For a reader who cannot see it."""


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    described: str
    picks: Picks
    files: dict[str, bytes]  # by their suffix

    @property
    def name(self) -> str:
        """A round's number is no part of it, so a resumed run replaces the file."""
        return "_".join(re.findall(r"[a-z]\w*", self.title.lower().replace("'", "")))[:100]

    @property
    def svg(self) -> str:
        return inline(self.files["svg"], self.name, f"{self.title}. {self.described}")

    def save(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        for suffix, content in self.files.items():
            write_atomically(folder / f"{self.name}.{suffix}", content)


def chart(title: str, drawing: Drawing, note: str = "", table: Table | None = None) -> Chart:
    """With the `table` of its numbers, it is also made as PDF and as CSV."""
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    picks = drawing.draw(axes)
    # Fixed margins, because an automatic layout would draw everything twice.
    left, height = drawing.size
    above, width = 0.12 + _LEGEND_ROW * max(_add_legend(figure, axes), 1), WIDTH - left - 0.25
    figure.set_size_inches(WIDTH, whole := above + height + _BELOW)
    axes.set_position((left / WIDTH, _BELOW / whole, width / WIDTH, height / whole))
    if picks:
        picks["box"] = [round(_POINTS * inches, 2) for inches in (left, above, width, height)]

    undated = {"svg": dict.fromkeys(["Date", "Creator", "Format", "Type"])}
    files = {}
    if table:
        undated["pdf"], files["csv"] = {"CreationDate": None}, csv_bytes(table)
    for suffix, metadata in undated.items():
        figure.savefig(file := io.BytesIO(), format=suffix, metadata=metadata, transparent=True)
        files[suffix] = file.getvalue()
    return Chart(title, note, drawing.described(), picks, files)


def packed(fractions: Array) -> str:
    """Places along an axis, from 0 to 1, at one byte each. That is about a pixel."""
    levels = np.nan_to_num(np.rint(fractions.clip(0, 1) * (_UNKNOWN - 1)), nan=_UNKNOWN)
    return base64.b64encode(zlib.compress(levels.astype(np.uint8).tobytes(), 4)).decode()


def room_for(labels: Sequence[str]) -> float:
    """To the left of the axes."""
    return min(0.2 + 0.078 * max(map(len, labels), default=0), WIDTH / 2)


def _add_legend(figure: Figure, axes: Axes) -> int:
    """Gives its number of rows."""
    handles = [*axes.lines, *axes.collections, *axes.patches]
    handles = [one for one in handles if one.get_label() and not _is_unnamed(str(one.get_label()))]
    if not handles:
        return 0
    names = short_names([str(handle.get_label()) for handle in handles], 48)
    columns = min(max(62 // (max(map(len, names)) + 6), 1), 3)
    tight = {"columnspacing": 1, "handlelength": 2.4, "borderpad": 0, "labelspacing": 0.4}
    figure.legend(handles, names, loc="upper center", ncols=columns, **tight)
    return math.ceil(len(handles) / columns)


def _is_unnamed(label: str) -> bool:
    """Matplotlib would also leave out a user's name that starts with an underscore."""
    return bool(re.fullmatch(r"_child\d+|_nolegend_", label))
