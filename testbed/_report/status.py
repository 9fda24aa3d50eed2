"""How a server's run and each of its devices stand just now. It is served as /status.json."""

import csv
import io
import logging
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...common._errors import InputError
from ...common._settings.schema import Config
from ...common._text.names import printable
from ...server._records.console import REASONS
from ...server._records.summary import read_summary
from .naming import run_title
from .runs import as_settings
from .templates import REPORT

Contacts = Mapping[str, tuple[bool, float]]  # whether each is connected, and its silent seconds

_OF_SUMMARY = ("accuracy", "r2", "time_s", "total_j", "exposure")
_OF_DEVICE = ("time_s", "measured_time_s", "rate_bps", "battery_j", "exposure")
_MOST_WARNINGS = 8


class RunStatus(logging.Handler):
    """As a handler of mecfl's logger, it keeps the latest warnings."""

    def __init__(
        self, folder: Path, config: Config, invited: Callable[[], Collection[str]]
    ) -> None:
        super().__init__(logging.WARNING)
        self.folder = folder
        self.contacts: Callable[[], Contacts] = dict  # until the server listens
        self._config = config
        self._title = run_title(as_settings(config.model_dump(mode="json")), {"command": "server"})
        self._invited = invited
        self._rows = _LatestRows(folder / "devices.csv")
        self._warnings = deque[str](maxlen=_MOST_WARNINGS)
        self._refusals: dict[str, str] = {}
        self._ending: tuple[str, str] | None = None
        self._reading = threading.Lock()

    def emit(self, record: logging.LogRecord) -> None:
        self._warnings.append(printable(record.getMessage()))
        self._refusals |= getattr(record, "refusals", {})

    def end(self, error: BaseException | None) -> None:
        if isinstance(error, KeyboardInterrupt):
            self._ending = "interrupted", "the server was stopped; resume= goes on with the run"
        elif error:
            self._ending = "failed", str(error) or type(error).__name__
        else:
            reason = read_summary(self.folder)["stop_reason"]
            self._ending = "finished", REASONS.get(reason, "all its rounds are done")

    def read(self) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        with suppress(InputError, OSError):  # a resumed run may have yet to mend it
            summary = read_summary(self.folder)
        with self._reading:
            rows, contacts = self._rows.read(), self.contacts()
        names = sorted({*self._invited(), *rows})
        devices = [self._device(name, rows.get(name, {}), contacts.get(name)) for name in names]
        joined = sum(one["connected"] and one["status"] != "declined" for one in devices)
        has_begun = joined >= self._config.cell.devices or (joined and summary.get("rounds"))
        state, reason = self._ending or ("running" if has_begun else "waiting", None)
        report = self.folder / REPORT
        return {
            "title": self._title,
            "state": state,
            "reason": reason,
            "folder": str(self.folder),
            "report": str(report) if self._ending and report.exists() else None,
            "round": summary.get("rounds", 0),
            "rounds": self._config.rounds,
            **{key: summary.get(key) for key in _OF_SUMMARY},
            "joined": joined,
            "wanted": self._config.cell.devices,
            "devices": devices,
            "warnings": list(self._warnings),
        }

    def _device(
        self, name: str, row: dict[str, str], contact: tuple[bool, float] | None
    ) -> dict[str, Any]:
        """Its figures are those of its last round."""
        is_connected, silent_s = contact or (False, None)
        status, note = row.get("status"), (row.get("note") or "").removeprefix("'")
        if not row and name in self._refusals:
            status, note = "declined", self._refusals[name]
        elif not row:
            status = "joined" if is_connected else "offline" if contact else "awaited"
        elif not (is_connected or self._ending):
            status = "offline"
        return {
            "name": name,
            "connected": is_connected,
            "status": status,
            "note": note or None,
            "last_heard_s": silent_s,
            "round": int(row["round"]) if row else None,
            **{key: float(row[key]) if row.get(key) else None for key in _OF_DEVICE},
        }


class _LatestRows:
    """Each device's last row of a devices.csv that grows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._read_bytes = 0
        self._rows: dict[str, dict[str, str]] = {}

    def read(self) -> dict[str, dict[str, str]]:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            header = file.readline()
            file.seek(max(self._read_bytes - 1, 0))
            if file.read(1) != b"\n":  # the run has cut off a save that was not finished
                self._read_bytes, self._rows = len(header), {}
            file.seek(self._read_bytes)
            lines = (new := file.read())[: new.rfind(b"\n") + 1]
            self._read_bytes += len(lines)
            text = io.StringIO((header + lines).decode("utf-8-sig", "replace"), newline="")
            self._rows |= {row["device"].removeprefix("'"): row for row in csv.DictReader(text)}
        return dict(self._rows)
