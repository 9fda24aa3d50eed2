"""Writes the run folder, so that a run that is killed at any moment can be resumed.

A save appends its rounds' rows to the CSV files, and then replaces the checkpoint in one step. The
checkpoint holds the files' sizes, so a resumed run can cut off the rows of an unfinished save.
"""

import logging
import math
import os
import platform
import time
import zlib
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from types import TracebackType
from typing import Any, NoReturn, Self

from filelock import FileLock

from ... import __version__
from ...common._array import Array
from ...common._errors import InputError, RunError
from ...common._files import remove_drafts, write_atomically
from ...common._flower import version as flower
from ...common._learning import model_card
from ...common._settings.schema import Config
from ...common._settings.stored import SCRIPT
from .._state import KEPT
from . import cell_file, checkpoint, member_table, score_table
from .assumptions import assumptions
from .checkpoint import Extent
from .config_file import write_config
from .damage import saved_part
from .rows import (
    DEVICE_COLUMNS,
    ROUND_COLUMNS,
    RoundRecord,
    Row,
    csv_text,
    read_devices,
    read_rounds,
)
from .run_warnings import RunWarnings
from .scores import warnings
from .summary import Totals, read_summary, write_summary

LOG = "run.log"
_TABLES = {"rounds.csv": ROUND_COLUMNS, "devices.csv": DEVICE_COLUMNS}
_DESCRIPTIONS = ("config.yaml", "summary.json", model_card.NAME, checkpoint.FROZEN)
BEFORE_ROUND_1 = (
    LOG,
    *_DESCRIPTIONS,
    *_TABLES,
    score_table.NAME,
    SCRIPT,
    cell_file.NAME,
    ".writer",
)
_WRITER_WAIT_S = 30  # the server of a killed simulation outlives its command by a moment
# Of a run's time, about this much goes into checkpoints, and into keeping model.pt up to date.
_SAVING_SHARE, _EXPORTING_SHARE = 0.03, 0.002

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Unsaved:
    """It is replaced as a whole, so that an interrupt cannot part the rows from their state."""

    rows: dict[int, dict[str, str]]  # by round, and then by file name
    state: checkpoint.State | None = None  # after the last of these rounds
    sums: dict[str, float] = field(default_factory=dict)  # likewise


class RunFolder:
    """Writes a locked folder. On exit it keeps whole rounds only, and records why the run ended."""

    def __init__(
        self, path: Path, command: str, export: Callable[[Array], bytes] | None = None
    ) -> None:
        """`export` gives the content of model.pt, for a checkpoint's weights."""
        self.path = path
        self.is_plan = command == "plan"
        self.rounds: list[RoundRecord] = []
        self.totals = Totals()
        self.saved: checkpoint.State | None = None
        self.stop_reason = "running"
        self.warnings = RunWarnings()
        self._export = export
        # An emulation can repeat its last rounds exactly. A round on real devices is saved at once.
        self._saving = _Rationed(math.inf if command == "server" else _SAVING_SHARE)
        self._exporting = _Rationed(_EXPORTING_SHARE)
        self._unsaved = _Unsaved({})
        self._extents = dict.fromkeys(_TABLES, Extent())
        self._columns = {name: list(columns) for name, columns in _TABLES.items()}
        self._lock = FileLock(path / ".writer", timeout=_WRITER_WAIT_S)
        versions = {"mecfl": __version__, "python": platform.python_version()}
        versions["numpy"] = metadata.version("numpy")
        if command != "plan":
            versions |= flower.installed() | {"torch": metadata.version("torch")}
        self._about: dict[str, Any] = {"command": command, "versions": versions}

    def __enter__(self) -> Self:
        self._lock.acquire()
        try:
            with suppress(InputError, ValueError):  # a damaged summary is written anew
                if run_id := read_summary(self.path).get("run_id"):
                    self._about["run_id"] = run_id
            self._roll_back()
            for name, columns in self._columns.items():
                if self.saved:  # a run that an earlier release began keeps its columns
                    with (self.path / name).open(encoding="utf-8") as file:
                        columns[:] = file.readline().strip().split(",")
                else:
                    self._extents[name] = self._append(name, ",".join(columns) + "\n", sync=False)
            self._summarise()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if error is not None:
                self._end_early(error)
            try:
                self._save()
                self._export_model()
                self._summarise()
            except (OSError, KeyboardInterrupt) as late_error:
                self._end_early(late_error)
        finally:
            self._lock.release()

    @property
    def run_id(self) -> str | None:
        """Of a run on real devices that has begun."""
        return self._about.get("run_id")

    def describe(
        self,
        config: Config,
        card: bytes = b"",
        frozen: bytes = b"",
        about: Mapping[str, Any] | None = None,
        overruled: Collection[str] = (),
    ) -> None:
        """Write what stays the same in every round. `about` goes into summary.json."""
        self._about |= about or {}
        self.warnings.put_first(self._about.get("warnings", ()))
        self._summarise()
        write_config(self.path, config, self._about["command"], overruled)
        for name, content in ((model_card.NAME, card), (checkpoint.FROZEN, frozen)):
            if content:
                write_atomically(self.path / name, content)

    def add(self, record: RoundRecord, devices: list[Row], state: checkpoint.State) -> None:
        """Take a round. Rounds that are much quicker than a save are saved several at a time."""
        records = {"rounds.csv": [record.as_row()], "devices.csv": devices}
        rows = {name: csv_text(records[name], self._columns[name]) for name in _TABLES}
        self.warnings.look_at(devices)
        self.rounds.append(record)
        self.totals.add(record)
        unsaved = self._unsaved.rows | {record.round: rows}
        self._unsaved = _Unsaved(unsaved, state, self.totals.sums.copy())
        if self._saving.is_due:
            with self._saving:
                self._save()
                with suppress(PermissionError):  # open elsewhere, on Windows; a later save will do
                    self._summarise()
            if self._exporting.is_due:
                with self._exporting, suppress(PermissionError):
                    self._export_model()

    def offloads(self) -> dict[str, list[tuple[int, int]]]:
        """For each device, (round, offloaded samples) of the saved rounds in which it sent any."""
        past: dict[str, list[tuple[int, int]]] = {}
        for row in read_devices(self.path):
            if row["sent_bytes"]:
                offloaded = round(row["delta"] * row["samples"])
                past.setdefault(row["device"], []).append((row["round"], offloaded))
        return past

    def _end_early(self, error: BaseException) -> NoReturn:
        """Keep the whole rounds. The error may have cut a save short, and the next may fail too."""
        _log.debug("the run ended early", exc_info=error)
        message = _explain(error)
        self.stop_reason = "failed" if message else "interrupted"
        for step in (self._roll_back, self._save, self._roll_back, self._export_model):
            with suppress(OSError):  # on a full disk, what was saved before still stands
                step()
        with suppress(OSError):
            self._summarise(message)
        if not message:
            raise KeyboardInterrupt from None
        if isinstance(error, InputError):
            raise error
        raise RunError(f"{message} ({len(self.rounds)} rounds are saved in {self.path})") from error

    def _save(self) -> None:
        """A plan has no model, and since it is never resumed it is not synced."""
        state = self._unsaved.state
        if not (self._unsaved.rows and state):
            return
        rounds = self._unsaved.rows.values()
        texts = {name: "".join(rows[name] for rows in rounds) for name in _TABLES}
        extents = {
            name: self._append(name, text, sync=bool(state.arrays)) for name, text in texts.items()
        }
        # A run that an earlier release began has no totals for its members.
        if state.workload and "total_j" in self._columns["rounds.csv"]:
            totals = state.members, state.workload, self._unsaved.sums
            state.scores["assumed"] = assumptions(*totals, rounds=max(self._unsaved.rows))
            write_atomically(self.path / member_table.NAME, member_table.encode(*totals))
        if state.arrays:
            content = checkpoint.encode(state, extents, self._about["command"])
            write_atomically(self.path / checkpoint.NAME, content)
        self._extents = extents
        self.saved = state
        self._unsaved = _Unsaved({})

    def _roll_back(self) -> None:
        """Remove whatever was written after the last checkpoint."""
        remove_drafts(self.path)
        if (self.path / checkpoint.NAME).exists():
            self.saved, self._extents = checkpoint.read(self.path / checkpoint.NAME)
        for name, extent in self._extents.items():
            path = self.path / name
            part = saved_part(path, extent) if extent.size else b""
            with path.open("a+b") as file:
                file.seek(0)
                if is_as_written := file.read(len(part)) == part:
                    file.truncate(len(part))  # which works on a full disk too
            if not is_as_written:
                write_atomically(path, part)
            self._extents[name] = Extent(len(part), zlib.crc32(part))
        self.rounds = list(read_rounds(self.path))
        self.totals = Totals(self.rounds)
        later = {n: rows for n, rows in self._unsaved.rows.items() if n > len(self.rounds)}
        self._unsaved = replace(self._unsaved, rows=later)

    def _export_model(self) -> None:
        if self.saved and self._export and (self.saved.arrays or self.saved.model):
            name = KEPT if KEPT in self.saved.arrays else "weights"
            content = self.saved.model or self._export(self.saved.arrays[name])
            write_atomically(self.path / "model.pt", content)

    def _append(self, name: str, text: str, *, sync: bool) -> Extent:
        with (self.path / name).open("ab") as file:
            file.write(content := text.encode())
            file.flush()
            if sync:
                os.fsync(file.fileno())
            return Extent(file.tell(), zlib.crc32(content, self._extents[name].crc or 0))

    def _summarise(self, error: str | None = None) -> None:
        about = self._about | {"stop_reason": self.stop_reason, "error": error}
        scores = self.saved.scores if self.saved else {}
        if about.get("tested_on") == "devices":
            write_atomically(
                self.path / score_table.NAME, score_table.encode(scores, str(about["task"]))
            )
        summary = about | self.totals.figures() | score_table.summed_up(scores)
        if self.warnings.kept or "warnings" in summary:
            summary["warnings"] = list(warnings(summary | {"warnings": self.warnings.kept}))
        write_summary(self.path, summary)


class _Rationed:
    """Times the blocks that it is used for, and says when another would stay within a share."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._started = self._due = 0.0

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        now = time.perf_counter()
        self._due = now + (now - self._started) / self._share


def _explain(error: BaseException) -> str | None:
    """The message for the user. None for Ctrl-C, even if it made a library's clean-up fail."""
    if isinstance(error, KeyboardInterrupt) or isinstance(error.__context__, KeyboardInterrupt):
        return None
    if isinstance(error, RunError | InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Fix that, then continue with resume="
    return f"{type(error).__name__}: {error}. {LOG} has the traceback"
