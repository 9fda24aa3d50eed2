"""The look that the report's charts and the paper's figures share."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY = COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#555555",
)  # fmt: skip
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vP*X<>"

_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.parse_math": False,  # a device may be named $x$
    "svg.fonttype": "none",
    "svg.hashsalt": "mecfl",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.8,
    "lines.markersize": 4,
}


@contextmanager
def styled() -> Iterator[None]:
    levels = {
        logger: logger.level for logger in map(logging.getLogger, ("matplotlib", "fontTools"))
    }
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser has its own fonts
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def line_style(index: int) -> dict[str, Any]:
    """Neighbours differ in both colour and dashes, so a grey print can be read too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.xaxis.set_major_locator(
        MaxNLocator(5, integer=x == "Round", min_n_ticks=1, steps=[1, 2, 5, 10])
    )
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
