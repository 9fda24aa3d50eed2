"""Readers for files of arrays: IDX, as MNIST comes, and NumPy's .npz."""

import gzip
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._array import Array
from .._errors import InputError
from .cache import Block, Source, rows_per_block

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_NPZ_NAMES = [("x", "y"), ("images", "labels"), ("features", "labels"), ("data", "target"),
              ("data", "labels"), ("arr_0", "arr_1")]  # fmt: skip

_File = IO[bytes] | gzip.GzipFile


def idx_sources(folder: Path) -> dict[str, Source]:
    """The splits that a folder has files for. Of a plain and a gzipped twin, the plain one."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; data=idx reads a folder of IDX files")
    files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))

    def find(split: str, kind: str) -> Path | None:
        pattern = re.compile(rf"({split}).*{kind}.*idx\d.[a-z]+(\.gz)?$", re.IGNORECASE)
        found = [file for file in files if pattern.search(file.name) and file.is_file()]
        if len({file.name.removesuffix(".gz") for file in found}) > 1:
            raise InputError(
                f"{folder} has both {found[0].name} and {found[-1].name}; keep one set"
            )
        return found[0] if found else None

    sources = {}
    for split, prefix in (("train", "train"), ("test", "t10k|test")):
        images, labels = find(prefix, "images"), find(prefix, "labels")
        if images and labels:
            sources[split] = _idx_source(images, labels)
        elif images or labels:
            raise InputError(
                f"{images or labels} has no {'labels' if images else 'images'} file beside it"
            )
    if not sources:
        raise InputError(f"{folder} has no files named like train-images-idx3-ubyte[.gz]")
    return sources


def npz_sources(path: Path) -> dict[str, Source]:
    with _readable(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}
    sources = {}
    forms = {"train": ("{}_train", "train_{}", "{}"), "test": ("{}_test", "test_{}")}
    for split in forms:
        pairs = [(form.format(x), form.format(y)) for form in forms[split] for x, y in _NPZ_NAMES]
        if found := [(x, y) for x, y in pairs if x in members and y in members]:
            sources[split] = _npz_source(path, members[found[0][0]], members[found[0][1]])
    if not sources:
        raise InputError(
            f"{path} holds {', '.join(members) or 'nothing'}; "
            "it needs x and y, or x_train, y_train, x_test and y_test"
        )
    return sources


def _idx_source(images: Path, labels: Path) -> Source:
    def read() -> Iterator[Block]:
        with _readable(labels, "an IDX file"), _open_idx(labels) as file:
            y = np.concatenate(list(_blocks(str(labels), file, *_idx_header(file))))
        with _readable(images, "an IDX file"), _open_idx(images) as file:
            shape, dtype = _idx_header(file)
            yield from _samples(str(images), shape, _blocks(str(images), file, shape, dtype), y)

    return Source(str(images), [images, labels], read)


def _npz_source(path: Path, x_name: str, y_name: str) -> Source:
    label = f"{path} ({x_name.removesuffix('.npy')})"

    def read() -> Iterator[Block]:
        with _readable(path, "an .npz file"), zipfile.ZipFile(path) as archive:
            y = npy.read_array(archive.open(y_name), allow_pickle=False)
            file = archive.open(x_name)
            is_old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, by_column, dtype = header(file)
            if dtype.kind not in "biuf" or not shape:
                raise InputError(f"{label} must be an array of numbers, not of {dtype}")
            blocks = _blocks(label, file, shape, dtype)
            if by_column:  # Fortran order cannot be read a few rows at a time
                blocks = iter([npy.read_array(archive.open(x_name), allow_pickle=False)])
            yield from _samples(label, shape, blocks, y)

    return Source(label, [path], read)


@contextmanager
def _readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        problem = str(error)
        if "pickle" in problem:
            problem = "it holds Python objects; save numbers or strings"
        raise InputError(f"cannot read {path} as {kind}: {problem}") from None


def _open_idx(path: Path) -> _File:
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"  # browsers unpack a download and keep its name
    return gzip.open(path) if gzipped else path.open("rb")


def _idx_header(file: _File) -> tuple[tuple[int, ...], np.dtype[Any]]:
    magic = file.read(4)
    if len(magic) < 4 or magic[:2] != b"\0\0" or magic[2] not in _IDX_TYPES or magic[3] == 0:
        raise ValueError("it does not start like one")
    shape = np.frombuffer(file.read(4 * magic[3]), ">u4", count=magic[3])
    return tuple(shape.tolist()), np.dtype(_IDX_TYPES[magic[2]])


def _blocks(
    label: str, file: _File, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Iterator[Array]:
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    step = rows_per_block(label, row_bytes)
    for start in range(0, shape[0], step):
        rows = min(step, shape[0] - start)
        if len(content := file.read(rows * row_bytes)) < rows * row_bytes:
            raise ValueError("it is cut short; copy or download it again")
        yield np.frombuffer(content, dtype).reshape(rows, *shape[1:])


def _samples(
    label: str, shape: tuple[int, ...], blocks: Iterator[Array], y: Array
) -> Iterator[Block]:
    """Blocks with images as (channels, height, width), and labels as names."""
    if y.ndim == 2 and y.shape[1] > 1 and np.isin(y, (0, 1)).all() and (y.sum(1) == 1).all():
        y = y.argmax(1)  # one-hot
    if y.size != shape[0] or y.shape[:1] != shape[:1]:
        raise InputError(f"{label} has {shape[0]} samples, but its labels have the shape {y.shape}")
    if y.dtype.kind == "f" and not (np.isfinite(y) & (y == np.rint(y))).all():
        raise InputError(f"{label}: labels must be whole numbers or text")
    y = y.ravel().astype({"f": int, "S": str}.get(y.dtype.kind, y.dtype))
    start = 0
    for x in blocks:
        x = channels_first(x)
        if x.dtype != np.uint8:
            with np.errstate(over="ignore"):
                x = x.astype(np.float32)
            if not (finite := np.isfinite(x).reshape(len(x), -1).all(1)).all():
                raise InputError(
                    f"{label}: sample {start + finite.argmin()} has NaN or an infinite value"
                )
        yield Block(x, y[start : start + len(x)].tolist())
        start += len(x)


def channels_first(x: Array) -> Array:
    if x.ndim in (1, 3):
        return x[:, None]
    return x.transpose(0, 3, 1, 2) if x.ndim == 4 and x.shape[3] <= 4 < x.shape[1] else x
