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
from ...common._protocol.contact import Contact
from ...common._settings.schema import Config
from ...common._text.names import printable
from ...server._records.console import REASONS
from ...server._records.summary import read_summary
from .naming import run_title
from .runs import as_settings
from .templates import REPORT

_OF_SUMMARY = ("accuracy", "r2", "time_s", "total_j", "exposure")
_OF_DEVICE = ("time_s", "measured_time_s", "rate_bps", "battery_j", "exposure")
_MOST_WARNINGS = 8


class RunStatus(logging.Handler):
    """As a handler of mecfl's logger, it keeps the latest warnings, and the roster's news."""

    def __init__(
        self, folder: Path, config: Config, invited: Callable[[], Collection[str]]
    ) -> None:
        super().__init__()
        self.folder = folder
        self.contacts: Callable[[], Mapping[str, Contact]] = dict  # until the server listens
        self._config = config
        self._title = run_title(as_settings(config.model_dump(mode="json")), {"command": "server"})
        self._invited = invited
        self._rows = _LatestRows(folder / "devices.csv")
        self._warnings = deque[str](maxlen=_MOST_WARNINGS)
        self._refusals: dict[str, str | None] = {}
        self._is_waiting = True
        self._ending: tuple[str, str] | None = None
        self._reading = threading.Lock()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._warnings.append(printable(record.getMessage()))
        self._is_waiting = getattr(record, "is_waiting", self._is_waiting)
        self._refusals |= getattr(record, "refusals", {})

    def stop_listening(self) -> None:
        """The last contacts stand, or all would fall silent while the report is written."""
        self.contacts = dict(self.contacts()).copy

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
        devices = [
            self._device(name, rows.get(name, {}), contacts.get(name, Contact())) for name in names
        ]
        joined = sum(one["connected"] and one["status"] != "declined" for one in devices)
        state, reason = self._ending or ("waiting" if self._is_waiting else "running", None)
        report = self.folder / REPORT
        return {
            "title": self._title,
            "state": state,
            "reason": reason,
            "folder": str(self.folder),
            "report": str(report)
            if self._ending and self._config.report and report.exists()
            else None,
            "round": summary.get("rounds", 0),
            "rounds": self._config.rounds,
            **{key: summary.get(key) for key in _OF_SUMMARY},
            "joined": joined,
            "wanted": self._config.cell.devices,
            "devices": devices,
            "warnings": list(self._warnings),
        }

    def _device(self, name: str, row: dict[str, str], contact: Contact) -> dict[str, Any]:
        """Its figures are those of its last round."""
        status, note = row.get("status", "joined"), (row.get("note") or "").removeprefix("'")
        if refusal := self._refusals.get(name):
            status, note = "declined", refusal
        elif not (contact.is_online or (row and self._ending)):
            status = "awaited" if contact.silent_s is None else "offline"
        figures = {key: float(row[key]) if row.get(key) else None for key in _OF_DEVICE}
        return {
            "name": name,
            "connected": contact.is_online,
            "status": status,
            "note": note or None,
            "last_heard_s": contact.silent_s,
            "round": int(row["round"]) if row else None,
            **figures,
            "measured_time_s": figures["measured_time_s"] or contact.training_s,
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
