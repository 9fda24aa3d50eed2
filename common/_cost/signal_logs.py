"""Signal logs, as phones and modems export them."""

import logging
import re
from pathlib import Path

from .._errors import InputError
from .._text.names import column_key, some
from .._text.tables import MissingColumnError, Table
from .._text.values import is_missing

NO_SIGNAL_DBM = -200.0
_RSRP_RANGE_DBM = (-156, -31)  # what 3GPP lets a modem report
_TIME = re.compile(r"(\w+_)?(date|time|date_?time|time_?stamp|ts|epoch|utc)(_\w+)?")
_DEVICE = re.compile(r"(device|node|client|ue|host)(_?(id|name))?|name")
_RSRP = (  # the first of these that a column matches wins
    re.compile(r"rsrp(_?dbm)?"),
    re.compile(r"(lte|4g|nr|5g|ss|nr_?ss|serving)_?rsrp(_?dbm)?"),
    re.compile(r"level(_?dbm)?"),  # G-NetTrack's name for it
    re.compile(r".*rsrp.*"),
)
_ALWAYS_LOGS = (".csv", ".tsv")
_MAYBE_LOGS = (".txt", ".log", ".gz")

_log = logging.getLogger(__name__)


def read_logs(path: Path, column: str | None = None) -> dict[tuple[str, str], list[float]]:
    """One file's logs, or those of a folder in name order, by file and by the device named."""
    if not path.is_dir():
        return _by_device(path, column)
    logs: dict[tuple[str, str], list[float]] = {}
    for file in sorted(path.iterdir()):
        suffix = file.suffix.lower()
        if suffix in (*_ALWAYS_LOGS, *_MAYBE_LOGS) and not file.name.startswith((".", "~")):
            try:
                logs |= _by_device(file, column)
            except MissingColumnError:
                if suffix in _ALWAYS_LOGS:
                    raise
                _log.warning("%s is passed over, because it has no RSRP column", file)
    if not logs:
        raise InputError(f"channel.path={path}: the folder has no .csv, .tsv or .txt signal log")
    return logs


def _by_device(path: Path, column: str | None) -> dict[tuple[str, str], list[float]]:
    """RSRP in dBm, the first reading of each distinct time. A gap repeats the last value."""
    table, signal = _open(path, column)
    times = list(filter(_TIME.fullmatch, table.columns))
    times = ["timestamp"] if "timestamp" in times else times
    named_by = next(filter(_DEVICE.fullmatch, table.columns), "")
    devices: dict[str, dict[object, float | None]] = {}
    impossible, device = 0, ""
    for line, cells in table.rows():
        time = tuple(cells[key] for key in times)
        if times and not any(map(str.isdigit, "".join(time))):  # a footer would count as a gap
            problem = f"{time[0]!r} is not a time; fix it, or remove the line"
            raise table.error(line, times[0], problem)
        rsrp_dbm = None if is_missing(cells[signal]) else table.number(line, signal, cells[signal])
        if rsrp_dbm is not None and not _is_possible(rsrp_dbm):
            rsrp_dbm, impossible = None, impossible + 1
        device = cells.get(named_by) or device  # a spreadsheet may name it only once
        readings = devices.setdefault(device, {})
        if readings.get(time or line) is None:
            readings[time or line] = rsrp_dbm
    logs = {name: _filled(list(readings.values())) for name, readings in sorted(devices.items())}
    if empty := [name for name, log in (logs or {"": []}).items() if not log]:
        whose = f" for {empty[0]}" if len(logs) > 1 else ""
        raise InputError(
            f"{path}: the column {table.titles[signal]} has no RSRP from -156 to -31 dBm{whose}; "
            "channel.column=NAME chooses another"
        )
    if impossible:
        _log.warning("%s: %d values outside -156 to -31 dBm count as missing", path, impossible)
    return {(path.name, name if len(logs) > 1 else ""): log for name, log in logs.items()}


def _filled(readings: list[float | None]) -> list[float]:
    """A gap at the very start takes the first value."""
    filled = [value for value in readings if value is not None][:1]
    for value in readings if filled else ():
        filled.append(filled[-1] if value is None else value)
    return filled[1:]


def _is_possible(rsrp_dbm: float) -> bool:
    return rsrp_dbm == NO_SIGNAL_DBM or _RSRP_RANGE_DBM[0] <= rsrp_dbm <= _RSRP_RANGE_DBM[1]


def _open(path: Path, column: str | None) -> tuple[Table, str]:
    """The table, and the key of its RSRP column."""
    patterns = [re.compile(re.escape(column_key(column)))] if column else _RSRP

    def candidates(keys: list[str]) -> list[str]:
        return list(dict.fromkeys(k for p in patterns for k in keys if p.fullmatch(k)))

    def lacking(keys: list[str]) -> list[str]:
        """A title may mention RSRP too, so a row with no time must name it plainly."""
        has_time = any(map(_TIME.fullmatch, set(keys) - set(candidates(keys))))
        is_header = any(patterns[0].fullmatch(k) or has_time for k in candidates(keys))
        return [] if is_header else [column or "RSRP"]

    try:
        table = Table(path, lacking, lambda key: bool(candidates([key])))
    except MissingColumnError as error:
        raise MissingColumnError(f"{error}. Name the signal's as channel.column=NAME") from None
    signal, *others = candidates(table.columns)
    # Neighbouring cells' columns, such as NRxRSRP, are no rival to the serving cell's.
    rivals = [table.titles[key] for key in others if any(p.fullmatch(key) for p in _RSRP[:-1])]
    if rivals or not patterns[0].fullmatch(signal):
        rather = f", and not {some(rivals)}" if rivals else ""
        _log.warning(
            "%s: the column %r is taken for RSRP%s; channel.column=NAME chooses another",
            path, table.titles[signal], rather,
        )  # fmt: skip
    return table, signal
