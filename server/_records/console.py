"""What the terminal shows of a run: progress, one line a round, and where the results are."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ...common._lines import log_line, say
from ...common._settings.fields import NO_BUDGET_J
from ...common._text.names import printable
from .assumptions import assumptions_line
from .rows import RoundRecord, read_rounds
from .scores import devices_line, majority_warning, score_line, warnings
from .summary import energy_division, own_exposure, read_summary, whose_epsilon

OVER_BUDGET = 1.005  # whole samples leave the paper's algorithm a hair above
_ALL_SHOWN = 100  # rounds
_QUIET_S = 5
REASONS = {
    "converged": "converged",
    "accuracy": "stop.accuracy has held for three rounds",
    "time": "stop.time_s is up",
    "batteries": "no device is left, as the batteries are empty",
    "privacy": "every device has spent its privacy budget",
    "stalled": "stalled, as nothing is trained or sent any more",
}
_UNEVEN = 0.05
_MOST_RECALLS = 12


_LISTENER = ContextVar[Callable[[RoundRecord], None] | None]("listener", default=None)


@contextmanager
def listening(listener: Callable[[RoundRecord], None] | None) -> Iterator[None]:
    """Have `listener` called with each round of the runs in this block."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def _amount(value: float, decimals: int) -> str:
    """A small table's seconds and joules would all round to 0."""
    return f"{value:.3g}" if 0 < value < 10 ** (1 - decimals) else f"{value:.{decimals}f}"


def round_line(record: RoundRecord, rounds: int) -> str:
    parts = [f"round {record.round:>{len(str(rounds))}}/{rounds}"]
    if record.accuracy is not None:
        parts.append(f"accuracy {record.accuracy:5.1%}")
    if record.r2 is not None:
        parts.append(f"r2 {record.r2:6.3f}" + (f", mae {record.mae:.4g}" if record.mae else ""))
    joules = f"{_amount(record.energy_j, 0):>4} J"
    if record.budget_j < NO_BUDGET_J:
        joules = f"{_amount(record.energy_j, 0):>4} of {_amount(record.budget_j, 0)} J"
        joules += f" (worst device {record.worst_budget_use:4.0%})"
    unknown = ", and training that is unknown" if record.train_j is None else ""
    parts += [
        f"modelled {_amount(record.time_s, 2):>6} s, {joules}{unknown}",
        f"offloaded {record.offloaded:3.0%}",
    ]
    if record.listen_j or record.idle_j:
        parts.insert(-1, f"{_amount(record.total_j, 0):>4} J in all")
    if record.epsilon is not None:
        parts.append(f"epsilon {record.epsilon:.2f}")
    if record.left_out:
        parts.append(f"left out: {record.left_out}")
    return "  ".join(parts)


@contextmanager
def progress(rounds: int) -> Iterator[Callable[[RoundRecord], None]]:
    """A function that shows a round. A terminal also gets a bar below the lines.

    A long run prints its first rounds, round numbers such as 200, its last round, and otherwise a
    line every few seconds.
    """
    unshown, shown_at = None, time.perf_counter()

    def show(record: RoundRecord) -> None:
        nonlocal unshown, shown_at
        advance(record.round)
        if listener := _LISTENER.get():
            listener(record)
        is_round_number = len(str(record.round).rstrip("0")) == 1
        unshown = line = round_line(record, rounds)
        log_line(line if record.loss is None else f"{line}  loss {record.loss:.4g}")
        if rounds <= _ALL_SHOWN or is_round_number or time.perf_counter() - shown_at > _QUIET_S:
            print(line, flush=True)
            unshown, shown_at = None, time.perf_counter()

    with progress_bar("rounds", rounds) as advance:
        yield show
    if unshown:
        print(unshown, flush=True)


@contextmanager
def progress_bar(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function that is told how much is done. It draws only on a terminal."""
    if not sys.stdout.isatty():
        yield lambda done: None
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(soft_wrap=True), transient=True, refresh_per_second=2) as bar:
        task = bar.add_task(name, total=total)
        yield lambda done: bar.update(task, completed=done)


def conclude(folder: Path) -> None:
    summary = read_summary(folder)
    reason = summary["stop_reason"]
    why = f" ({REASONS[reason]})" if reason in REASONS else ""
    before = summary["earlier_exposure"]
    earlier = f" for the first time, and {before:.1%} had left in earlier runs" if before else ""
    say(
        f"Done after round {summary['rounds']}{why}: modelled {_amount(summary['time_s'], 1)} s "
        f"and {_amount(summary['total_j'], 0)} J in all; {own_exposure(summary):.1%} of the "
        f"samples left their device{earlier}."
    )
    if summary["epsilon"] is not None:
        epsilon = f"Privacy: epsilon is at most {summary['epsilon']:.3g} in this run"
        epsilon += f" {whose_epsilon(summary)}."
        exposed = f" It does not cover the {summary['exposure']:.1%} of the samples that have left."
        say(epsilon + (exposed if summary["exposure"] else ""))
    if reason == "stalled":
        *_, last = read_rounds(folder)
        say(why_idle(last))
    if summary["total_j"]:
        say(f"Energy: {energy_division(summary, lambda joules: _amount(joules, 0))}.")
    if line := assumptions_line(summary):
        say(line)
    _say_scores(summary)
    use = summary["worst_budget_use"]
    if use > OVER_BUDGET:
        say(f"A device spent up to {use:.0%} of its budget; policy=optimal keeps every budget.")
    elif not summary["energy_j"] and reason != "stalled":
        say("No device took part in any round; the status column of devices.csv says why.")
    page = folder / "report.html"
    say(f"Results: {folder}" + (f" (open {page.name})" if page.exists() else ""))


def why_idle(last: RoundRecord) -> str:
    if last.devices:
        return "The policy lets no device train, and none sends a sample; see offload.max_exposure."
    return f"Its last round left out every device: {last.left_out}."


def _say_scores(summary: dict[str, Any]) -> None:
    for line in filter(None, [score_line(summary), devices_line(summary), *warnings(summary)]):
        say(line)
    if "recall" not in summary:
        return
    if majority_warning(summary) or summary["balanced_accuracy"] < summary["accuracy"] - _UNEVEN:
        lowest = sorted(summary["recall"].items(), key=lambda item: item[1])[:_MOST_RECALLS]
        listed = ", ".join(f"{printable(name)[:40]} {recall:.0%}" for name, recall in lowest)
        say(f"Recall by class, lowest first: {listed}")
