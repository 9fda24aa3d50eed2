"""Each source is read once, block by block, into files that can be memory-mapped."""

import hashlib
import json
import math
import re
import shutil
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from .._array import Array
from .._errors import InputError
from .._files import cache_home
from .._settings.schema import MAX_SAMPLE_BYTES
from .dataset import BLOCK_BYTES, MAX_CLASSES, Dataset

_FORMAT = 1


@dataclass(frozen=True)
class Block:
    """Some samples from a reader: uint8 or float32 features, and a class name for each."""

    x: Array
    labels: Sequence[object]
    columns: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Source:
    label: str  # names it in messages and, with `options`, in the cache
    files: Sequence[Path]  # a change to any of them makes the cache stale
    read: Callable[[], Iterator[Block]]
    options: object = None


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


def prepared(source: Source) -> Dataset:
    """The source from the cache, which is first made or renewed if need be."""
    parent = cache_home() / "prepared" / _digest([_FORMAT, source.label, source.options])
    stats = ((str(file), file.stat()) for file in source.files)
    stamps = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats]
    folder = parent / _digest(stamps)
    try:
        parent.mkdir(parents=True, exist_ok=True)
        with FileLock(parent / "lock"):
            if not (folder / "meta.json").exists():
                for stale in filter(Path.is_dir, parent.iterdir()):
                    shutil.rmtree(stale, ignore_errors=True)
                folder.mkdir(mode=0o700, exist_ok=True)  # it may hold private data
                _write(source, folder)
            return _open(folder)
    except OSError as error:
        raise InputError(
            f"cannot prepare {source.label} in {parent.parent}: {error}. "
            "MECFL_HOME names another place for the cache"
        ) from None


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()[:24]


def _write(source: Source, folder: Path) -> None:
    seen: dict[str, int] = {}
    count, block = 0, None
    with (folder / "x").open("wb") as x_file, (folder / "y").open("wb") as y_file:
        for block in source.read():
            # macOS decomposes accents in folder names; the same class must match everywhere.
            names = (unicodedata.normalize("NFC", str(label)) for label in block.labels)
            labels = [seen.setdefault(name, len(seen)) for name in names]
            if len(seen) > MAX_CLASSES:
                raise InputError(
                    f"{source.label} has over {MAX_CLASSES:,} classes; mecfl classifies, "
                    "so check that the labels are not measurements or ids"
                )
            x_file.write(np.ascontiguousarray(block.x).data)
            y_file.write(np.array(labels, dtype=np.uint16).data)
            count += len(labels)
    if block is None or count == 0:
        raise InputError(f"{source.label} has no samples")

    classes = class_order(seen)
    position = {name: index for index, name in enumerate(classes)}
    lookup = np.array([position[name] for name in seen], dtype=np.uint16)
    lookup[np.fromfile(folder / "y", dtype=np.uint16)].tofile(folder / "y")
    meta = {
        "shape": [count, *block.x.shape[1:]],
        "dtype": block.x.dtype.name,
        "classes": classes,
        "columns": block.columns,
    }
    (folder / "meta.draft").write_text(json.dumps(meta))
    (folder / "meta.draft").replace(folder / "meta.json")  # last: it marks the cache as whole


def _open(folder: Path) -> Dataset:
    meta = json.loads((folder / "meta.json").read_text())
    shape, dtype = tuple(meta["shape"]), np.dtype(meta["dtype"])
    if (folder / "x").stat().st_size != math.prod(shape) * dtype.itemsize:
        raise InputError(f"the cache {folder} is damaged; delete that folder")
    return Dataset(
        x=np.asarray(np.memmap(folder / "x", dtype, "r", shape=shape)),
        labels=np.fromfile(folder / "y", dtype=np.uint16),
        classes=tuple(meta["classes"]),
        columns=tuple(meta["columns"]) if meta["columns"] else None,
        rows=np.arange(shape[0], dtype=np.uint32),
    )
