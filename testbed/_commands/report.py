"""`mecfl report`: one page for a run, for several side by side, or for a comparison."""

from pathlib import Path

from ...common._lines import say
from .._report.page import report
from .._study.comparison import PLAN, Comparison
from .compare import show


def main(arguments: list[str], config_dir: Path | None) -> None:
    if len(arguments) == 1 and (Path(arguments[0]) / PLAN).exists():
        return show(Comparison.open(Path(arguments[0]).absolute()))
    say(f"Report: {report(arguments)}")
