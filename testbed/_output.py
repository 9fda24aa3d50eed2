"""How the commands write their figures and their CSV files."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from ..common._files import write_atomically
from ..common._text.values import as_text

_ROUNDING = 1e-9  # of a mean; a deviation below this is no difference between the seeds


def csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    write_atomically(path, csv_bytes(rows))


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_csv(path, [map(as_cell, rows[0]), *(map(as_cell, row.values()) for row in rows)])


def as_cell(value: object) -> object:
    """A setting that was typed as a negative number stays a number."""
    if isinstance(value, bool):
        return str(value).lower()
    return value if re.fullmatch(r"-[\d.]+(e[-+]?\d+)?", str(value)) else as_text(value)


def figure(value: float) -> str:
    """Three significant digits or more, never with an exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def deviation(values: Sequence[float]) -> float:
    spread = stdev(values) if len(values) > 1 else 0.0
    return spread if spread > _ROUNDING * abs(mean(values)) else 0.0


def with_spread(values: Sequence[float], shown: Callable[[float], str] = figure) -> str:
    """The mean, and the deviation if there is one."""
    text, spread = shown(mean(values)), deviation(values)
    return f"{text} ± {shown(float(f'{spread:.2g}'))}" if spread else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
