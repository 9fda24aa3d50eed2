"""A script: rows that change devices' gains, clocks and budgets from some round on."""

import csv
import io
import logging
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import TypeAdapter

from .._array import Array
from .._errors import InputError
from .._settings.fields import validate
from .._settings.resources import ScriptRow
from .._text.tables import Table, refuse, required
from .._text.values import as_text, from_text, is_missing
from .profile import Limits

Source = Path | list[ScriptRow]

_CHANGED = ("gain_db", "cpu_ghz", "budget_j", "online")
_NUMBERS = ("round", "gain_db", "cpu_ghz", "budget_j")
_MOST_BYTES = 32 * 2**20
_SPREADSHEET_WORDS = {"wahr": "true", "vrai": "true", "falsch": "false", "faux": "false"}

_log = logging.getLogger(__name__)


class Script:
    """A value holds until a later row changes it. The rows of one round count in their order."""

    def __init__(self, rows: Iterable[ScriptRow] = ()) -> None:
        self.rows = sorted(rows, key=lambda row: row.round)
        self.last_round = self.rows[-1].round if self.rows else 0
        self._rewind()

    @classmethod
    def decode(cls, content: bytes) -> Self:
        return cls(TypeAdapter(list[ScriptRow]).validate_json(content))

    @cached_property
    def encoded(self) -> bytes:
        return TypeAdapter(list[ScriptRow]).dump_json(self.rows, exclude_none=True)

    def as_csv(self) -> bytes:
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(ScriptRow.model_fields)
        for row in self.rows:
            writer.writerow(str(v).lower() if type(v) is bool else as_text(v) for _, v in row)
        return text.getvalue().encode()

    def of_round(self, round_: int) -> list[ScriptRow]:
        start, end = (
            bisect_left(self.rows, n, key=lambda r: r.round) for n in (round_, round_ + 1)
        )
        return self.rows[start:end]

    def column(self, key: str, names: Sequence[str] | Array, round_: int) -> Array:
        """These devices' values in the round. NaN where no row has set one."""
        self._advance(round_)
        if not (own := self._values[key]):
            return np.full(len(names), np.nan)
        return np.array([own.get(name, own.get(None)) for name in names], dtype=float)

    def limits(self, names: Sequence[str] | Array, round_: int) -> dict[str, Limits]:
        """For those devices that have any."""
        budgets_j, clocks_ghz = (self.column(key, names, round_) for key in ("budget_j", "cpu_ghz"))
        return {
            names[at]: Limits(
                budget_j=None if np.isnan(budgets_j[at]) else budgets_j.item(at),
                cpu_hz=None if np.isnan(clocks_ghz[at]) else clocks_ghz.item(at) * 1e9,
            )
            for at in np.flatnonzero(~np.isnan(np.fmax(budgets_j, clocks_ghz))).tolist()
        }

    def _advance(self, round_: int) -> None:
        if self._taken and self.rows[self._taken - 1].round > round_:
            self._rewind()
        while self._taken < len(self.rows) and (row := self.rows[self._taken]).round <= round_:
            for key, own in self._values.items():
                if (value := getattr(row, key)) is not None:
                    if row.name is None:
                        own.clear()
                    own[row.name] = value
            self._taken += 1

    def _rewind(self) -> None:
        self._values: dict[str, dict[str | None, float]] = {key: {} for key in _CHANGED}
        self._taken = 0


def read_script(source: Source, on_bad_row: Callable[[InputError], None] = refuse) -> Script:
    if not isinstance(source, Path):
        return Script(source)
    if not source.is_file():
        raise InputError(f"cell.script={source}: there is no such file")
    if source.stat().st_size > _MOST_BYTES:
        raise InputError(f"cell.script={source}: a script has at most {_MOST_BYTES >> 20} MiB")
    table = Table(source, required(["round"]), lambda key: key in _NUMBERS, on_bad_row)
    if unused := [key for key in table.columns if key not in ScriptRow.model_fields]:
        if "name" not in table.columns:  # it may have been meant for that
            raise InputError(
                f"{source} has the column {unused[0]}, and no column name. A script's columns are "
                f"{', '.join(ScriptRow.model_fields)}"
            )
        _log.warning("%s: mecfl does not use the column %s", source, ", ".join(unused))
    rows = []
    for line, cells in table.rows():
        try:
            rows.append(_row(table, line, cells))
        except InputError as error:
            on_bad_row(error)
    return Script(rows)


def _row(table: Table, line: int, cells: dict[str, str]) -> ScriptRow:
    values: dict[str, object] = {
        key: table.number(line, key, cells[key], whole=key == "round")
        for key in table.numeric
        if key == "round" or not is_missing(cells[key])
    }
    if name := cells.get("name"):
        values["name"] = from_text(name)
    if not is_missing(online := cells.get("online", "").casefold()):
        values["online"] = _SPREADSHEET_WORDS.get(online, online.removesuffix(".0"))
    return validate(ScriptRow, values, f"{table.path}, line {line}, column ")
