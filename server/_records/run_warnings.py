"""What a run warns of. Each warning is shown once, and summary.json keeps the first ones."""

import logging
from collections.abc import Iterable

from .rows import HELD_UP, Row, is_short

_MOST_NOTES = 20  # that summary.json keeps
_MOST_HOLD_UPS = 3  # since with fading each device has its turn

_log = logging.getLogger(__name__)


class RunWarnings:
    def __init__(self) -> None:
        self.kept: list[str] = []
        self._noted: set[str] = set()
        self._holding_up: set[str] = set()
        self._has_shown_short = False

    def keep(self, warning: str) -> None:
        """For summary.json, and so for the last lines and the report."""
        if warning not in self.kept:
            self.kept.append(warning)

    def put_first(self, warnings: Iterable[str]) -> None:
        self.kept = list(dict.fromkeys([*warnings, *self.kept]))

    def note(self, warning: str) -> None:
        """A warning that is also shown at once."""
        if warning not in self._noted:
            self._noted.add(warning)
            _log.warning("%s", warning)
            if len(self._noted) <= _MOST_NOTES:
                self.keep(warning)

    def look_at(self, devices: list[Row]) -> None:
        """Show the notes of a round's rows that the user must not miss."""
        if not self._has_shown_short and (short := next(filter(is_short, devices), None)):
            self._has_shown_short = True
            _show(short)
        for row in devices:
            name = row["device"]
            has_room = name not in self._holding_up and len(self._holding_up) < _MOST_HOLD_UPS
            if has_room and HELD_UP in (row.get("note") or ""):
                self._holding_up.add(name)
                _show(row)
                self.keep(
                    f"{name} made a round several times as long as it would have been without it; "
                    "its notes in devices.csv have the figures."
                )


def _show(row: Row) -> None:
    _log.warning("round %d, %s: %s", row["round"], row["device"], row["note"])
