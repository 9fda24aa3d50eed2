"""What a finished comparison, or a sweep of them, writes and prints.

Matplotlib is imported late, so that a comparison's first runs need not wait for it.
"""

from ...common._lines import say
from .comparison import Comparison
from .sweep import ComparisonSweep


def show(comparison: Comparison) -> None:
    from .cautions import cautions
    from .comparison_page import Outcome
    from .standings import table

    (outcome := Outcome(comparison)).write()
    say(f"\n{outcome.caption}:")
    _say_table(*table(outcome.standings, outcome.settings.objective))
    sentences = [*outcome.verdicts(str), *cautions(comparison, outcome.standings)]
    say("\n".join(["", *sentences, f"Results: {comparison.folder} (open report.html)"]))


def show_sweep(sweep: ComparisonSweep) -> None:
    from .comparison_page import Outcome
    from .sweep_page import write_sweep

    outcomes = list(map(Outcome, sweep.comparisons()))
    say(f"\n{outcomes[0].caption}:")
    _say_table(*write_sweep(sweep, outcomes))
    say(f"\nResults: {sweep.folder} (open report.html)")


def write_run_pages(comparison: Comparison, method: str) -> None:
    from .._report.run_page import ensure_page

    for seed in comparison.settings.seeds:
        ensure_page(comparison.run(method, seed))


def _say_table(heads: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    for row in (heads, *rows):
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
