"""Noticing that a run's files were cut, changed or removed, before anything rests on them."""

import re
import zlib
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from ...common._errors import InputError
from ...common._learning import model_card
from . import checkpoint
from .checkpoint import Extent
from .rows import RoundRecord, Row, read_devices, read_rounds
from .summary import FORMAT, read_summary


def check_resumable(folder: Path, command: str) -> None:
    """It only reads, so a refusal leaves the folder as it was."""
    if not (folder / "config.yaml").is_file():
        raise InputError(f"resume={folder}: there is no run to continue; start one with out=")
    summary = {}
    with suppress(InputError):  # a resumed run writes it again
        summary = read_summary(folder)
    if summary.get("format", FORMAT) > FORMAT:
        raise InputError(f"resume={folder}: the run is of a newer mecfl; upgrade")
    if "plan" in (command, summary.get("command")):
        raise InputError(f"resume={folder}: a plan is not resumed; make it again")
    if summary.get("command") == "app":
        raise InputError(f"resume={folder}: a wrapped Flower app is not resumed; run it again")
    began_with, version = summary.get("command"), summary.get("format", 0)
    if (folder / checkpoint.NAME).exists():
        index = checkpoint.read_index(folder / checkpoint.NAME)
        began_with, version = began_with or index.command, version or index.format
        for name, extent in index.extents.items():
            saved_part(folder / name, extent)
        model_card.ModelCard.read(folder)
    elif _has_results(folder, summary):
        raise InputError(
            f"resume={folder}: its {checkpoint.NAME} is gone, so its rounds cannot be continued. "
            "Restore that file, or start a new run with out="
        )
    if began_with not in (None, command):
        raise InputError(f"resume={folder}: continue it with `mecfl {began_with}`")
    check_settings(folder, version)


def check_settings(folder: Path, version: int) -> None:
    """Half a config.yaml may still parse. From format 2 on, its last section is `search`."""
    path = folder / "config.yaml"
    if version >= 2 and not re.search(rb"^search:", path.read_bytes(), re.MULTILINE):
        raise cut_short(path)


def saved_part(path: Path, extent: Extent) -> bytes:
    """A table up to the checkpoint, as it was written. An editor may have changed its line ends."""
    content = path.read_bytes().removeprefix(BOM_UTF8) if path.exists() else b""
    has_crlf = content.partition(b"\n")[0].endswith(b"\r")
    content = content.replace(b"\r\n", b"\n") if has_crlf else content
    part = content[: extent.size]
    if len(part) == extent.size - 1:
        part += b"\n"
    is_whole = len(part) == extent.size and part.endswith(b"\n")
    if not is_whole or extent.crc not in (None, zlib.crc32(part)):
        raise InputError(
            f"cannot resume: {path} has lost rows or was changed since the run. Restore it, or "
            "start a new run with out="
        )
    return part


def whole_rounds(folder: Path, summary: Mapping[str, Any]) -> list[RoundRecord]:
    """Those that the summary counts, so the run may still be going."""
    path = folder / "rounds.csv"
    with suppress(OSError, ValueError, TypeError):
        rounds = list(islice(read_rounds(folder), summary["rounds"]))
        if [record.round for record in rounds] == list(range(1, summary["rounds"] + 1)):
            return rounds
    raise cut_short(path)


def whole_devices(folder: Path, rounds: Sequence[RoundRecord]) -> list[Row]:
    path = folder / "devices.csv"
    try:
        rows = list(takewhile(lambda row: row["round"] <= len(rounds), read_devices(folder)))
    except (OSError, ValueError, TypeError):
        raise cut_short(path) from None
    check_devices(path, (row["round"] for row in rows), rounds)
    return rows


def check_devices(path: Path, numbers: Iterable[int], rounds: Sequence[RoundRecord]) -> None:
    """`numbers` has each row's round. A round has a row at least for each device that worked."""
    rows = Counter(numbers)
    if any(rows[record.round] < record.devices for record in rounds):
        raise cut_short(path)


def cut_short(path: Path) -> InputError:
    return InputError(f"{path} is missing, cut short or damaged; restore it")


def _has_results(folder: Path, summary: Mapping[str, Any]) -> bool:
    """A kill during the first save leaves rows with no checkpoint, but a summary of no rounds."""
    if summary.get("rounds") or (folder / "model.pt").exists():
        return True
    tables = [path for name in ("rounds.csv", "devices.csv") if (path := folder / name).exists()]
    has_rows = any(len(path.read_bytes().splitlines()) > 1 for path in tables)
    return not summary and (has_rows or (folder / model_card.NAME).exists())
