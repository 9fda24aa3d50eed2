"""devices.csv as NumPy columns. A long run has too many rows to make an object of each."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...common._array import Array

_TEXT = ("device", "status", "note")
_NUMBERS = (
    "round", "samples", "budget_j", "battery_j", "delta", "gamma", "offload_share", "upload_share",
    "time_s", "train_s", "upload_s", "offload_s", "energy_j", "measured_energy_j", "exposure",
    "gain_db", "rate_bps", "send_j", "listen_j", "unreported_j", "test_s",
)  # fmt: skip


class DeviceTable:
    """`table[column]` has NaN for an empty cell. `device` has each row's position in `names`."""

    def __init__(self, path: Path, rounds: int) -> None:
        types = dict.fromkeys(_TEXT, pa.dictionary(pa.int32(), pa.string()))
        types |= dict.fromkeys(_NUMBERS, pa.float64())
        content = path.read_bytes()
        whole_lines = pa.py_buffer(content).slice(0, content.rfind(b"\n") + 1)  # it may be growing
        options = csv.ConvertOptions(
            column_types=types, include_columns=list(types), include_missing_columns=True
        )
        table = csv.read_csv(pa.BufferReader(whole_lines), convert_options=options)
        count = np.searchsorted(_floats(table["round"]), rounds, side="right")
        self._table = table.slice(0, count)
        self._columns: dict[str, Array] = {}

        names, device = self._texts("device")
        self.names: list[str] = sorted(names[np.unique(device)])
        self.device = np.searchsorted(np.array(self.names, dtype=object), names)[device]
        self.status, self.note = (np.take(*self._texts(column)) for column in ("status", "note"))
        self.round = self["round"].astype(int)
        self.trained = ~np.isnan(self["gamma"])

    def __getitem__(self, column: str) -> Array:
        if column not in self._columns:
            self._columns[column] = _floats(self._table[column])
        return self._columns[column]

    def name(self, row: int) -> str:
        return self.names[self.device[row]]

    def last(self, column: str) -> Array:
        """For each device, the value in its last row."""
        values = np.full(len(self.names), np.nan)
        values[self.device] = self[column]
        return values

    def most(self, column: str) -> Array:
        values = np.full(len(self.names), np.nan)
        np.fmax.at(values, self.device, np.where(self.trained, self[column], np.nan))
        return values

    def total(self, column: str, rounds: int) -> Array:
        """For each device, over the first so many rounds."""
        values = np.where(self.round <= rounds, np.nan_to_num(self[column]), 0)
        return np.bincount(self.device, values, len(self.names)).astype(float)

    def mean(self, column: str, *, active: bool = True) -> Array:
        """For each device, over the rounds in which it has a value and, if `active`, trained."""
        known = ~np.isnan(self[column]) & (self.trained if active else True)
        sums, counts = (
            np.bincount(self.device[known], weights, len(self.names))
            for weights in (self[column][known], None)
        )
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

    def _texts(self, column: str) -> tuple[Array, Array]:
        """The distinct values, and each row's position among them."""
        values = self._table[column].combine_chunks()
        distinct = [text.removeprefix("'") for text in values.dictionary.to_pylist()]
        return np.array(distinct, dtype=object), np.from_dlpack(values.indices)


def _floats(column: pa.ChunkedArray) -> Array:
    """Not `to_numpy`, which would import pandas."""
    values = column.combine_chunks()
    valid, data = values.buffers()
    span = slice(values.offset, values.offset + len(values))
    floats = np.frombuffer(data or b"", np.float64, span.stop)[span]
    if valid is None:
        return floats
    is_valid = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span]
    return np.where(is_valid, floats, np.nan)
