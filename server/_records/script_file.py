"""Follows a script's file while a run goes on, and keeps the script as it was applied."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

from ...common._cost.script import Script, Source, read_script
from ...common._errors import InputError
from ...common._files import write_atomically
from ...common._settings.resources import ScriptRow
from ...common._settings.stored import SCRIPT
from .._scheduling.scheduler import Scheduler
from .run_folder import RunFolder


class ScriptFile:
    def __init__(self, source: Source | None, scheduler: Scheduler, folder: RunFolder) -> None:
        self._source = source
        self._scheduler = scheduler
        self._folder = folder
        self._content: object = None
        self._read(len(folder.rounds) + 1)

    @property
    def last_round(self) -> int:
        return self._scheduler.script.last_round

    def before(self, round_: int) -> None:
        """Give the scheduler the rows that the file now has for this round and the later ones."""
        self._read(round_)
        members = self._scheduler.members
        for row in self._scheduler.script.of_round(round_):
            if row.name and row.name not in members:
                self._folder.warnings.note(
                    f"The script names {row.name}, but no device has that name yet."
                )

    def _read(self, round_: int) -> None:
        content: object = self._source
        if isinstance(self._source, Path):
            with suppress(OSError):
                content = self._source.read_bytes()
        if not self._source or content == self._content:
            return
        self._content, old = content, self._scheduler.script
        try:
            new = read_script(self._source, self._leave_out)
        except InputError as error:
            self._folder.warnings.note(f"The run goes on with the script's earlier rows: {error}.")
            new = old
        applied = [row for row in old.rows if row.round < round_]
        self._note_changes(applied, [row for row in new.rows if row.round < round_])
        self._scheduler.script = Script([*applied, *(r for r in new.rows if r.round >= round_)])
        write_atomically(self._folder.path / SCRIPT, self._scheduler.script.as_csv())

    def _leave_out(self, error: InputError) -> None:
        self._folder.warnings.note(f"A row of the script is left out: {error}.")

    def _note_changes(self, applied: list[ScriptRow], now: list[ScriptRow]) -> None:
        before, after = Counter(applied), Counter(now)
        for round_, name in dict.fromkeys(
            (r.round, r.name) for r in (before - after) + (after - before)
        ):
            self._folder.warnings.note(
                f"The script's row for {name or 'everybody'} in round {round_} has changed after "
                "that round. The change is left out."
            )
