"""When a run is over."""

from collections.abc import Sequence

from ..common._settings.schema import Config
from ._records.rows import RoundRecord


def stop_reason(rounds: Sequence[RoundRecord], config: Config) -> str | None:
    """Algorithm 1's last line: loss and round time have both settled. A plan has only the time."""
    if len(rounds) >= 2 and config.stop.epsilon is not None:
        before, now = rounds[-2:]
        change = max(abs(now.time_s - before.time_s), abs((now.loss or 0) - (before.loss or 0)))
        # An empty round changes nothing either, and two that wait for a deadline last as long.
        if change <= config.stop.epsilon and now.devices and not now.waited_for_deadline:
            return "converged"
    return "rounds" if len(rounds) >= config.rounds else None
