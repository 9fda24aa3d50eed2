"""Readers for files of arrays: IDX, as MNIST comes, and NumPy's .npz."""

import gzip
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..._array import Array
from ..._errors import InputError
from ..._text.names import some
from ..cache import Block, Source, rows_per_block
from ..source_facts import About
from .folders import TEST, TRAIN
from .roles import allows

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


def npz_sources(
    path: Path, owners: str | None = None, allowed: str | None = None
) -> dict[str, Source]:
    """`owners` and `allowed` name arrays: each training sample's device, and if it may leave."""
    members = _members(path)
    pairs = {}
    for split, words in (("train", (*TRAIN, "")), ("test", TEST)):
        forms = [
            f for w in words for f in ([f"{{}}_{w}", f"{w}_{{}}", f"{{}}{w}"] if w else ["{}"])
        ]
        names = [(form.format(x), form.format(y)) for form in forms for x, y in _NPZ_NAMES]
        if found := [(members[x], members[y]) for x, y in names if x in members and y in members]:
            pairs[split] = found[0]
    if not pairs:
        raise InputError(
            f"{path} holds {', '.join(members) or 'nothing'}; "
            "it needs x and y, or x_train, y_train, x_test and y_test"
        )
    owned = members.get(owners.lower()) if owners else None
    if owners and not owned:
        raise InputError(f"partition.column: {path} has no array {owners}")
    marked = members.get(allowed.lower()) if allowed else None
    used = {owned, marked, *(name for pair in pairs.values() for name in pair)}
    unused = [name.removesuffix(".npy") for name in members.values() if name not in used]
    return {
        split: _npz_source(
            path, x, y, (owned, marked) if split == "train" else (None, None), unused
        )
        for split, (x, y) in pairs.items()
    }


def unlabelled_array(path: Path) -> Source:
    """An .npy file, or the features in an .npz file: its only array, or else its test set's."""

    def read(about: About) -> Iterator[Block]:
        with _readable(path, "an array"), ExitStack() as stack:
            labels = None
            if zipfile.is_zipfile(path):
                name = _features_in(path, about)
                labels = _labels_beside(path, name)
                archive = stack.enter_context(zipfile.ZipFile(path))
                shape, blocks = _npy(str(path), lambda: archive.open(name))
            else:
                shape, blocks = _npy(str(path), lambda: stack.enter_context(path.open("rb")))
            yield from _samples(str(path), shape, blocks, _labels_or_none(labels, shape[0]), about)

    return Source(str(path), [path], read)


def _labels_beside(path: Path, features: str) -> Array | None:
    members, own = _members(path), features.removesuffix(".npy").lower()
    names = (own.replace(x, y, 1) for x, y in _NPZ_NAMES if x in own)
    name = next((members[name] for name in names if name in members), None)
    with zipfile.ZipFile(path) as archive, suppress(ValueError):  # they may be Python objects
        return npy.read_array(archive.open(name), allow_pickle=False) if name else None
    return None


def _labels_or_none(labels: Array | None, samples: int) -> Array:
    """Labels that do not fit must not keep samples from being predicted."""
    none = np.full(samples, "")
    if labels is None or labels.shape not in ((samples,), (samples, 1)):
        return none
    return labels if labels.dtype.kind != "f" or np.isfinite(labels).all() else none


def _features_in(path: Path, about: About) -> str:
    members = _members(path)
    forms = ("{}", "{}_test", "test_{}", "{}_val", "{}_train", "train_{}")
    names = [form.format(x) for form in forms for x, _ in _NPZ_NAMES]
    found = [name for name in (members if len(members) == 1 else names) if name in members]
    if not found:
        raise InputError(f"{path} holds {', '.join(members) or 'nothing'}; it needs x")
    if len(set(found)) > 1:
        about.notes.append(f"{path}: the array {found[0]} is used")
    return members[found[0]]


def _members(path: Path) -> dict[str, str]:
    with _readable(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy").lower(): name for name in archive.namelist()}


def _idx_source(images: Path, labels: Path) -> Source:
    def read(about: About) -> Iterator[Block]:
        with _readable(labels, "an IDX file"), _open_idx(labels) as file:
            y = np.concatenate(list(_blocks(str(labels), file, *_idx_header(file))))
        with _readable(images, "an IDX file"), _open_idx(images) as file:
            shape, dtype = _idx_header(file)
            blocks = _blocks(str(images), file, shape, dtype)
            yield from _samples(str(images), shape, blocks, y, about)

    return Source(str(images), [images, labels], read)


def _npz_source(
    path: Path, x: str, y: str, beside: tuple[str | None, str | None], unused: list[str]
) -> Source:
    """`beside` names the arrays for `owners` and `allowed`."""
    label = f"{path} ({x.removesuffix('.npy')})"

    def read(about: About) -> Iterator[Block]:
        if unused:
            about.notes.append(f"{path}: these arrays are not used: {some(unused)}")
        with _readable(path, "an .npz file"), zipfile.ZipFile(path) as archive:
            labels = npy.read_array(archive.open(y), allow_pickle=False)
            owners, allowed = (
                npy.read_array(archive.open(name), allow_pickle=False) if name else None
                for name in beside
            )
            shape, blocks = _npy(label, lambda: archive.open(x))
            yield from _samples(label, shape, blocks, labels, about, owners, allowed)

    return Source(label, [path], read, beside)


def _npy(label: str, open_: Callable[[], IO[bytes]]) -> tuple[tuple[int, ...], Iterator[Array]]:
    file = open_()
    is_old = npy.read_magic(file) == (1, 0)
    header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, by_column, dtype = header(file)
    if dtype.kind not in "biuf" or not shape:
        raise InputError(f"{label} must be an array of numbers, not of {dtype}")
    if by_column:  # Fortran order cannot be read a few rows at a time
        return shape, iter([npy.read_array(open_(), allow_pickle=False)])
    return shape, _blocks(label, file, shape, dtype)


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
    label: str,
    shape: tuple[int, ...],
    blocks: Iterator[Array],
    y: Array,
    about: About,
    owners: Array | None = None,
    allowed: Array | None = None,
) -> Iterator[Block]:
    """Blocks with images as (channels, height, width), and labels as names."""
    if y.ndim == 2 and y.shape[1] > 1 and np.isin(y, (0, 1)).all() and (y.sum(1) == 1).all():
        y = y.argmax(1)  # one-hot
    if y.ndim > 1 and y.shape[0] == shape[0] and y.size > shape[0]:
        raise InputError(
            f"{label} has several labels for a sample, in the shape {y.shape}, and mecfl predicts "
            "one. Save an .npz file whose y has one class or one number for each sample"
        )
    y = _one_each(label, "labels", y, shape[0])
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise InputError(f"{label}: label {np.isfinite(y).argmin()} is NaN or infinite")
    values = y.astype(float) if y.dtype.kind in "biuf" else None
    classes = _names(y)
    if owners is not None:
        owners = _names(_one_each(label, "devices", owners, shape[0]))
        if owners is None:
            raise InputError(f"{label}: devices must be whole numbers or text")
    if allowed is not None:
        allowed = _one_each(label, "marks", allowed, shape[0])
        allowed = allows(allowed.astype(str) if allowed.dtype.kind == "S" else allowed)
    start = 0
    for x in blocks:
        x, end = channels_first(x, about), start + len(x)
        x = x.astype(x.dtype.newbyteorder("="), copy=False)
        if x.dtype.kind == "f":
            finite = (np.abs(x) <= np.finfo(np.float32).max).reshape(len(x), -1).all(1)
            if not finite.all():
                raise InputError(
                    f"{label}: sample {start + finite.argmin()} has NaN or an infinite value"
                )
        yield Block(
            x,
            None if classes is None else classes[start:end].tolist(),
            None if owners is None else owners[start:end].tolist(),
            values=None if values is None else values[start:end],
            allowed=None if allowed is None else allowed[start:end],
        )
        start = end


def _one_each(label: str, kind: str, values: Array, samples: int) -> Array:
    if values.size != samples or values.shape[:1] != (samples,):
        raise InputError(
            f"{label} has {samples} samples, but its {kind} have the shape {values.shape}"
        )
    return values.ravel()


def _names(values: Array) -> Array | None:
    """None for numbers with fractions, which name nothing."""
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == np.rint(values))).all():
        return None
    return values.astype({"f": int, "S": str}.get(values.dtype.kind, values.dtype))


def channels_first(x: Array, about: About) -> Array:
    if x.ndim in (1, 3):
        about.channels = "added"
        return x[:, None]
    if x.ndim == 4 and x.shape[3] <= 4 < x.shape[1]:
        about.channels = "moved"
        return x.transpose(0, 3, 1, 2)
    return x
