"""`mecfl report`: one page for a run, for several side by side, or for a comparison."""

from pathlib import Path

from ...common._lines import say
from .._report.page import report
from .._study.comparison import PLAN, Comparison
from .._study.showing import show, show_sweep, write_run_pages
from .._study.sweep import SWEEP, ComparisonSweep


def main(arguments: list[str], config_dir: Path | None) -> None:
    folder = Path(arguments[0]).absolute() if len(arguments) == 1 else None
    if folder and (folder / SWEEP).exists():
        for comparison in (sweep := ComparisonSweep.open(folder)).comparisons():
            _show(comparison)
        show_sweep(sweep)
    elif folder and (folder / PLAN).exists():
        _show(Comparison.open(folder))
    else:
        say(f"Report: {report(arguments)}")


def _show(comparison: Comparison) -> None:
    for method in comparison.methods:
        write_run_pages(comparison, method)
    show(comparison)
