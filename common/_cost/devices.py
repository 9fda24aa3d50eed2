"""The emulated devices of a cell: read from a table, listed in the config, or drawn."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from .._errors import InputError
from .._machines.processor import PROCESSORS, RateProfile, read_profile
from .._seeds import generator
from .._settings.fields import MAX_DEVICES, MAX_SAMPLES, validate
from .._settings.resources import CellConfig, DeviceRow
from .._text.names import some
from .._text.tables import Table, required
from .._text.values import from_text, is_missing
from .channel import path_loss_db

_NEEDED = ("name", "gain_db", "budget_j")
_NUMBERS = DeviceRow.model_fields.keys() - {"name", "profile", "hardware"}

_log = logging.getLogger(__name__)


def device_rows(cell: CellConfig, seed: int) -> list[DeviceRow]:
    """The cell's devices in name order, each with its number of samples."""
    if cell.file:
        rows = _read(cell.file, ("name", "budget_j") if cell.link else _NEEDED)
    elif cell.rows:
        rows = cell.rows
    else:
        digits = max(2, len(str(cell.devices - 1)))
        return [draw_row(cell, seed, f"d{i:0{digits}}", i) for i in range(cell.devices)]

    by_name: dict[str, DeviceRow] = {}
    for row in rows:
        if row.name in by_name:
            raise InputError(f"{cell.file or 'cell.rows'}: two devices are named {row.name}")
        by_name[row.name] = row
    rows = [_completed(by_name[name], cell, seed, i) for i, name in enumerate(sorted(by_name))]
    _note_replaced(by_name, rows, cell)
    return rows


def _completed(row: DeviceRow, cell: CellConfig, seed: int, index: int) -> DeviceRow:
    """What a row leaves open comes from its profile, or else from the cell's settings."""
    known: dict[str, object] = {"samples": cell.samples}
    if cell.battery_j:
        known["battery_j"] = generator(seed, "battery", row.name).uniform(*cell.battery_j)
    profile = row.profile or (None if row.exponent else cell.profile)
    if cell.hardware and not (row.profile or row.exponent):
        known["hardware"] = cell.hardware[index % len(cell.hardware)]
    elif profile:
        known |= _from_profile(profile)
    row = row.model_copy(update={k: v for k, v in known.items() if getattr(row, k) is None})
    where = f"{cell.file or 'cell.rows'}: {row.name}"
    if row.cpu_ghz is None and row.hardware is None:
        raise InputError(f"{where} needs cpu_ghz, or a profile, or hardware")
    if row.exponent is None and (row.min_ghz, row.idle_w, row.round_s) != (None, None, None):
        raise InputError(f"{where} has min_ghz, idle_w or round_s, which need an exponent too")
    if row.gain_db is None and cell.link is None:
        raise InputError(f"{where} needs gain_db, unless cell.link is set")
    return row


def _from_profile(path: Path) -> dict[str, object]:
    """One with rates is hardware like any other. Format 1 gives the paper's constants."""
    machine = read_profile(path)
    if isinstance(machine, RateProfile):
        return {"hardware": str(path), "tx_power_w": machine.tx_power_w}
    return {
        "profile": path,
        "cpu_ghz": machine.cpu_hz / 1e9,
        "cycles_per_byte": machine.measured_cycles_per_byte,
        "capacitance": machine.capacitance,
        "tx_power_w": machine.tx_power_w,
    }


def _note_replaced(given: Mapping[str, DeviceRow], rows: list[DeviceRow], cell: CellConfig) -> None:
    by_link = ("tx_power_w", *["gain_db"] * (cell.gains != "as_given")) if cell.link else ()
    unused: dict[str, str] = {}
    for completed in rows:
        row = given[completed.name]
        by_hardware = ("cpu_ghz", "cycles_per_byte", "capacitance") if completed.hardware else ()
        unused |= {key: "the hardware" for key in by_hardware if getattr(row, key) is not None}
        unused |= {key: "cell.link" for key in by_link if getattr(row, key) is not None}
    for key, cause in unused.items():
        _log.warning("%s: %s is not used, as %s replaces it", cell.file or "cell.rows", key, cause)


def named_rows(cell: CellConfig, seed: int, names: Sequence[str]) -> list[DeviceRow]:
    """Rows for data that names its own devices. A listed cell's rows are taken in name order."""
    if not cell.is_listed:
        return [draw_row(cell, seed, name, i) for i, name in enumerate(sorted(names))]
    rows = device_rows(cell, seed)
    if len(rows) != len(names):
        raise InputError(
            f"the cell lists {len(rows)} devices, but the data is divided among {len(names)}: "
            f"{some(names)}. List one for each"
        )
    pairs = zip(rows, sorted(names), strict=True)
    return [row.model_copy(update={"name": name}) for row, name in pairs]


def quota(row: DeviceRow) -> int:
    """The most samples that the row's device gets."""
    return MAX_SAMPLES if row.samples is None else row.samples


def draw_row(cell: CellConfig, seed: int, name: str, index: int) -> DeviceRow:
    draw = generator(seed, "cell", name)
    cpu_ghz, budget_j = draw.uniform(*cell.cpu_ghz), draw.uniform(*cell.budget_j)
    if cell.gain_db:
        gain_db = draw.uniform(*cell.gain_db)
    else:
        inner_m, outer_m = cell.distance_m
        distance_m = math.sqrt(draw.uniform(inner_m**2, outer_m**2))
        gain_db = max(min(draw.normal(-path_loss_db(distance_m), cell.shadowing_db), 0), -300)
    own_ghz = None if cell.profile else cpu_ghz
    own_db = None if cell.is_listed and cell.link else gain_db  # as a listed row without one
    row = DeviceRow(name=name, gain_db=own_db, cpu_ghz=own_ghz, budget_j=budget_j)
    return _completed(row, cell, seed, index)


def _read(path: Path, needed: tuple[str, ...]) -> list[DeviceRow]:
    table = Table(path, required(needed), lambda key: key in _NUMBERS)
    if unused := [key for key in table.columns if key not in DeviceRow.model_fields]:
        _log.warning("%s: mecfl does not use the column %s", path, ", ".join(unused))
    rows: list[DeviceRow] = []
    checked: set[object] = set()
    for line, cells in table.rows():
        if len(rows) == MAX_DEVICES:
            raise InputError(f"{path}: a cell has at most {MAX_DEVICES} devices")
        if not cells["name"]:
            raise table.error(line, "name", "the value is missing")
        values: dict[str, object] = {
            key: table.number(line, key, cells[key], whole=key == "samples")
            for key in table.numeric
            if key in (*needed, "samples") or not is_missing(cells[key])
        }
        if not is_missing(cells.get("profile", "")):  # a relative path starts at the cell file
            values["profile"] = path.parent / os.path.expanduser(cells["profile"])  # noqa: PTH111
        prefix = f"{path}, line {line}, column "
        if not is_missing(cells.get("hardware", "")):
            values["hardware"] = _hardware(cells["hardware"], path.parent)
            if values["hardware"] not in checked:
                checked.add(values["hardware"])
                read_profile(str(values["hardware"]), f"{prefix}hardware")
        rows.append(validate(DeviceRow, {"name": from_text(cells["name"]), **values}, prefix))
    if not rows:
        raise InputError(f"{path} has no devices; add one row for each")
    return rows


def _hardware(text: str, folder: Path) -> str:
    """The catalogue's name, however it is spelt, or else a path from the cell file's folder."""
    name = "".join(text.casefold().split())
    return name if name in PROCESSORS.names else str(folder / os.path.expanduser(text))  # noqa: PTH111
