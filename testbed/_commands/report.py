"""`mecfl report`: one page for a run, or for several side by side."""

from ...server._records.console import say
from .._report.page import report


def main(arguments: list[str]) -> None:
    say(f"Report: {report(arguments)}")
