"""Each source is read once, block by block, into files that can be memory-mapped."""

import hashlib
import json
import logging
import math
import re
import shutil
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock
from numpy.typing import DTypeLike

from .._array import Array
from .._errors import InputError
from .._files import cache_home, replace
from .._settings.fields import MAX_DEVICES, MAX_SAMPLE_BYTES, MAX_SAMPLES
from .dataset import BLOCK_BYTES, NO_LABEL, Dataset
from .source_facts import FIRST_CODE, About
from .spec import MAX_CLASSES

_FORMAT = 5
_FILES = ("x", "y", "owners", "groups", "bytes", "values", "times", "allowed")
_PROGRESS_S = 2.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Block:
    """Some samples from a reader. See `Dataset` for the fields."""

    x: Array
    labels: Sequence[object] | None  # a name each, or "" for none; None if they are no classes
    owners: Sequence[object] | None = None
    as_bytes: Array | None = None
    groups: Sequence[object] | None = None
    values: Array | None = None
    times: Array | None = None
    allowed: Array | None = None


@dataclass(frozen=True)
class Source:
    label: str  # names it in messages and, with `options`, in the cache
    files: Sequence[Path]  # a change to any of them makes the cache stale
    read: Callable[[About], Iterator[Block]]  # it fills in what it finds out
    options: object = None
    may_be_one_log: bool = False  # a folder whose files are not meant as devices


def rows_per_block(label: str, sample_bytes: int) -> int:
    """How many samples a reader may hold at once. It asks before it reads any."""
    if not 0 < sample_bytes <= MAX_SAMPLE_BYTES:
        raise InputError(
            f"{label}: a sample has {sample_bytes:,} bytes; it must have 1 to {MAX_SAMPLE_BYTES:,}"
        )
    return max(1, BLOCK_BYTES // sample_bytes)


def class_order(names: Iterable[str]) -> tuple[str, ...]:
    """Whole numbers by value, then other names."""
    return tuple(
        sorted(names, key=lambda n: (0, int(n), n) if re.fullmatch(r"-?\d{1,18}", n) else (1, 0, n))
    )


def prepared(source: Source, home: Path | None = None) -> Dataset:
    """The source from the cache, which is first made or renewed if need be."""
    parent = (home or cache_home()) / "prepared" / _digest([_FORMAT, source.label, source.options])
    stats = ((str(file), file.stat()) for file in source.files)
    stamps = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats]
    folder = parent / _digest(stamps)
    try:
        parent.mkdir(parents=True, exist_ok=True)
        with FileLock(parent / "lock"):
            if not _is_whole(folder):
                for stale in parent.glob("[0-9a-f]" * len(folder.name)):
                    shutil.rmtree(stale, ignore_errors=True)
                folder.mkdir(mode=0o700, exist_ok=True)  # it may hold private data
                _write(source, folder)
            return _open(folder, source.label)
    except OSError as error:
        raise InputError(
            f"cannot prepare {source.label} in {parent.parent}: {error}. "
            "MECFL_HOME names another place for the cache"
        ) from None


def _is_whole(folder: Path) -> bool:
    """One that an earlier release made has no sizes, and is made again too."""
    try:
        return bool(json.loads((folder / "meta.json").read_text())["sizes"] == _sizes(folder))
    except (FileNotFoundError, ValueError, KeyError):
        return False


def _sizes(folder: Path) -> dict[str, int]:
    return {name: (folder / name).stat().st_size for name in _FILES}


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()[:24]


class _Numbering:
    """Gives each name a number as it first comes up, until there are too many."""

    def __init__(self, dtype: type[np.integer], most: int) -> None:
        self.is_full = False
        self._dtype = dtype
        self._most = most
        self._seen: dict[str, int] = {}

    def __call__(self, names: Sequence[object]) -> Array:
        numbers = {}
        for name in () if self.is_full else dict.fromkeys(names):
            # macOS decomposes accents in folder names, and the same class must match everywhere.
            normal = unicodedata.normalize("NFC", str(name))
            numbers[name] = self._seen.setdefault(normal, len(self._seen))
        self.is_full |= len(self._seen) > self._most
        if self.is_full:
            return np.zeros(0, self._dtype)
        return np.fromiter(map(numbers.__getitem__, names), self._dtype, len(names))

    def sort(self, file: Path, blank: int | None = None) -> tuple[str, ...]:
        """The names in order. The numbers in `file` are changed to match, and "" to `blank`."""
        names = class_order(name for name in self._seen if name or blank is None)
        position = {"": blank} | {name: index for index, name in enumerate(names)}
        lookup = np.array([position[name] for name in self._seen], dtype=self._dtype)
        lookup[np.fromfile(file, dtype=self._dtype)].tofile(file)
        return names


def _write(source: Source, folder: Path) -> None:
    classes = _Numbering(np.uint16, MAX_CLASSES)
    owners = _Numbering(np.uint32, MAX_DEVICES)
    groups = _Numbering(np.uint32, MAX_SAMPLES)
    about, count, block = About(), 0, None
    with ExitStack() as stack:
        files = {name: stack.enter_context((folder / name).open("wb")) for name in _FILES}
        for block in _with_progress(source.label, source.read(about)):
            classes.is_full |= block.labels is None
            arrays = {
                "x": block.x,
                "y": classes(block.labels or ()),
                "owners": owners(block.owners or ()),
                "groups": groups(block.groups or ()),
                "bytes": block.as_bytes,
                "values": block.values,
                "times": block.times,
                "allowed": block.allowed,
            }
            if owners.is_full:
                raise InputError(f"{source.label} has over {MAX_DEVICES:,} devices")
            if classes.is_full and not _has_numbers(block):
                raise InputError(
                    f"{source.label} has over {MAX_CLASSES:,} different labels that are not "
                    "numbers, so they are names, ids or dates, and not classes; see data.label"
                )
            for name, array in arrays.items():
                if array is not None:
                    files[name].write(np.ascontiguousarray(array).data)
            count += len(block.x)
    if block is None or count == 0:
        raise InputError(f"{source.label} has no samples")

    meta = {
        "shape": [count, *block.x.shape[1:]],
        "dtype": block.x.dtype.name,
        "classes": None if classes.is_full else classes.sort(folder / "y", NO_LABEL),
        "owners": owners.sort(folder / "owners"),
        "groups": groups.sort(folder / "groups"),
        "about": about.model_dump(),
        "sizes": _sizes(folder),
    }
    (folder / "meta.draft").write_text(json.dumps(meta))
    replace(folder / "meta.draft", folder / "meta.json")  # last: it marks the cache as whole


def _has_numbers(block: Block) -> bool:
    """Whether its labels are mostly numbers or gaps."""
    return block.values is not None and float(np.mean(block.values >= FIRST_CODE)) <= 0.5


def _with_progress(label: str, blocks: Iterator[Block]) -> Iterator[Block]:
    """A line after a moment, and then at growing intervals, so that a log stays short."""
    count, started, shown_s = 0, time.perf_counter(), 0.0
    for block in blocks:
        if len(block.x):
            yield block
        count += len(block.x)
        if (spent_s := time.perf_counter() - started) > 1.2 * shown_s + _PROGRESS_S:
            print(f"Reading {label}: {count:,} samples so far", file=sys.stderr, flush=True)
            shown_s = spent_s


def _open(folder: Path, label: str) -> Dataset:
    meta = json.loads((folder / "meta.json").read_text())
    shape, dtype, about = tuple(meta["shape"]), np.dtype(meta["dtype"]), About(**meta["about"])
    for note in about.notes:
        _log.warning("%s", note)

    def mapped(name: str, kind: DTypeLike, *form: int) -> Array | None:
        """None unless the reader gave it for every sample."""
        if (folder / name).stat().st_size != math.prod(form) * np.dtype(kind).itemsize:
            return None
        return np.asarray(np.memmap(folder / name, kind, "r", shape=form))

    count, values = shape[0], mapped("values", float, shape[0])
    labels = values if meta["classes"] is None else np.fromfile(folder / "y", dtype=np.uint16)
    if labels is None:
        raise InputError(f"the labels in {label} are partly measurements and partly text")
    return Dataset(
        x=np.asarray(np.memmap(folder / "x", dtype, "r", shape=shape)),
        labels=labels,
        classes=tuple(meta["classes"] or ()),
        columns=tuple(column.title for column in about.columns) if about.titles else None,
        rows=np.arange(count, dtype=np.uint32),
        about=about,
        owners=mapped("owners", np.uint32, count),
        owner_names=tuple(meta["owners"]),
        groups=mapped("groups", np.uint32, count),
        group_names=tuple(meta["groups"]),
        as_bytes=mapped("bytes", np.uint8, *shape),
        values=values,
        times=mapped("times", float, count, 3),
        allowed=mapped("allowed", bool, count),
    )
