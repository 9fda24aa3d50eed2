"""How the commands write their figures and their CSV files."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from ..common._files import write_atomically


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    write_atomically(path, text.getvalue().encode())


def figure(value: float) -> str:
    """Three significant digits or more, never with an exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
