"""Writes the run folder, so that a run that is killed at any moment can be resumed.

Each round appends its rows to the CSV files, and then replaces the checkpoint in one step. The
checkpoint holds the files' sizes, so a resumed run can cut off the rows of an unfinished round.
"""

import csv
import io
import logging
import os
import platform
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import yaml
from filelock import FileLock

from ... import __version__
from ...common._array import Array
from ...common._errors import InputError, RunError
from ...common._files import remove_drafts, write_atomically
from ...common._flower import version as flower
from ...common._settings.compose import validate
from ...common._settings.schema import Config
from . import checkpoint, model_card
from .rows import DeviceRecord, RoundRecord, cells, read_records
from .summary import summarise

LOG = "run.log"
_TABLES: dict[str, type[RoundRecord | DeviceRecord]] = {
    "rounds.csv": RoundRecord,
    "devices.csv": DeviceRecord,
}
BEFORE_ROUND_1 = (
    LOG,
    "config.yaml",
    "summary.json",
    model_card.NAME,
    checkpoint.FROZEN,
    *_TABLES,
    ".writer",
)
_WRITER_WAIT_S = 30  # the server of a killed simulation outlives its command by a moment
_EXPORT_SHARE = 0.002  # of a run's time goes into keeping model.pt up to date

_log = logging.getLogger(__name__)


def write_config(path: Path, config: Config) -> None:
    settings = config.model_dump(mode="json") | {"out": None, "resume": None}  # as for a rerun
    text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    write_atomically(path / "config.yaml", text.replace("${", "\\${").encode())


def read_config(path: Path) -> Config:
    """A setting that is newer than the run gets its default."""
    try:
        text = (path / "config.yaml").read_text(encoding="utf-8")
        saved = dict(yaml.safe_load(text.replace("\\${", "${")))
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        raise InputError(
            f"{path} is not a run folder: its config.yaml is missing or damaged"
        ) from None
    return validate(Config, saved, f"{path / 'config.yaml'}: ")


class RunFolder:
    """Writes a locked folder. On exit it keeps whole rounds only, and records why the run ended."""

    def __init__(
        self, path: Path, command: str, export: Callable[[Array], bytes] | None = None
    ) -> None:
        """`export` gives the content of model.pt, for a checkpoint's weights."""
        self.path = path
        self._export = export
        self._export_due = 0.0
        self.rounds: list[RoundRecord] = []
        self.saved: checkpoint.State | None = None
        self.stop_reason = "running"
        self._sizes = dict.fromkeys(_TABLES, 0)
        self._lock = FileLock(path / ".writer", timeout=_WRITER_WAIT_S)
        versions = {"mecfl": __version__, "python": platform.python_version()}
        versions["numpy"] = metadata.version("numpy")
        if command != "plan":
            versions |= flower.installed() | {"torch": metadata.version("torch")}
        self._about = {"command": command, "versions": versions}

    def __enter__(self) -> Self:
        self._lock.acquire()
        try:
            self._roll_back()
            if not self.saved:
                self._sizes = {
                    name: self._append(name, [kind.__slots__]) for name, kind in _TABLES.items()
                }
            self._summarise()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if error is None:
                self._export_model()
                return self._summarise()
            _log.debug("the run ended early", exc_info=error)
            message = _explain(error)
            self.stop_reason = "failed" if message else "interrupted"
            with suppress(OSError):
                self._roll_back()
                self._export_model()
                self._summarise(message)
            if not message:
                raise KeyboardInterrupt from None
            if not isinstance(error, InputError):
                raise RunError(
                    f"{message} ({len(self.rounds)} rounds are saved in {self.path})"
                ) from error
        finally:
            self._lock.release()

    def describe(self, config: Config, card: bytes = b"", frozen: bytes = b"") -> None:
        """Write what stays the same in every round."""
        write_config(self.path, config)
        for name, content in ((model_card.NAME, card), (checkpoint.FROZEN, frozen)):
            if content:
                write_atomically(self.path / name, content)

    def add(
        self, record: RoundRecord, devices: Iterable[DeviceRecord], state: checkpoint.State | None
    ) -> None:
        """Save a round. A plan has no `state`, and since it is never resumed it is not synced."""
        sizes = {
            "devices.csv": self._append("devices.csv", map(cells, devices), sync=bool(state)),
            "rounds.csv": self._append("rounds.csv", [cells(record)], sync=bool(state)),
        }
        if state:
            write_atomically(self.path / checkpoint.NAME, checkpoint.encode(state, sizes))
        self._sizes, self.saved = sizes, state
        self.rounds.append(record)
        if state:
            if time.monotonic() > self._export_due:
                self._export_model()
            self._summarise()

    def offloads(self) -> dict[str, list[tuple[int, int]]]:
        """For each device, (round, offloaded samples) of the saved rounds in which it sent any."""
        past: dict[str, list[tuple[int, int]]] = {}
        for row in read_records(self.path / "devices.csv", DeviceRecord):
            if row.sent_bytes:
                past.setdefault(row.device, []).append((row.round, round(row.delta * row.samples)))
        return past

    def _roll_back(self) -> None:
        """Remove whatever was written after the last checkpoint."""
        remove_drafts(self.path)
        if (self.path / checkpoint.NAME).exists():
            self.saved, self._sizes = checkpoint.read(self.path / checkpoint.NAME)
        for name, size in self._sizes.items():
            with (self.path / name).open("ab") as file:
                if file.tell() < size:
                    raise InputError(f"cannot resume: {file.name} has lost rows since the run")
                file.truncate(size)
        self.rounds = list(read_records(self.path / "rounds.csv", RoundRecord))

    def _export_model(self) -> None:
        """model.pt has the frozen weights too, so it is not rewritten in every round."""
        if self.saved and self._export:
            started = time.monotonic()
            content = self.saved.model or self._export(self.saved.arrays["weights"])
            write_atomically(self.path / "model.pt", content)
            self._export_due = time.monotonic() + (time.monotonic() - started) / _EXPORT_SHARE

    def _append(self, name: str, rows: Iterable[Iterable[Any]], *, sync: bool = False) -> int:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        with (self.path / name).open("ab") as file:
            file.write(text.getvalue().encode())
            file.flush()
            if sync:
                os.fsync(file.fileno())
            return file.tell()

    def _summarise(self, error: str | None = None) -> None:
        about = self._about | {"stop_reason": self.stop_reason, "error": error}
        summarise(self.path, self.rounds, about, self.saved.scores if self.saved else {})


def _explain(error: BaseException) -> str | None:
    """The message for the user. None for Ctrl-C, even if it made a library's clean-up fail."""
    if isinstance(error, KeyboardInterrupt) or isinstance(error.__context__, KeyboardInterrupt):
        return None
    if isinstance(error, RunError | InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Fix that, then continue with resume="
    return f"{type(error).__name__}: {error}. {LOG} has the traceback"
