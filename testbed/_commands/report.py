"""`mecfl report`: one page for a run, or for several side by side."""

from pathlib import Path

from ...server._records.console import say
from .._report.page import report


def main(arguments: list[str], config_dir: Path | None) -> None:
    say(f"Report: {report(arguments)}")
