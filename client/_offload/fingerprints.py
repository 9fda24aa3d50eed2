"""How a real device recognises a sample that has left it before: by a hash of its values.

The hash is of the sample as the owner's file has it. Nothing that a server sends can change it.
"""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

from ...common._array import Array
from ...common._data.dataset import Dataset, blocks
from ...common._data.source_facts import FIRST_CODE
from ...common._text.names import column_keys
from .record import Fingerprints

_EXACT_BELOW = 2**24  # float32 holds whole numbers up to here


def fingerprints(data: Dataset) -> Fingerprints:
    """After the exact reading come some that read less.

    They have no label, only columns of numbers, float32, or an image as bytes. They match records
    of format 1, and records from before a change of settings.
    """
    # Format 1 knew only rows with a label, so among equal rows those count first.
    order = np.argsort(~data.has_label(data.rows), kind="stable")
    hashes, is_own = map(np.stack, zip(*_readings(data.subset(order)), strict=True))
    is_own[0] = True
    back = np.argsort(order)
    return Fingerprints(hashes[:, back], is_own[:, back])


def _readings(data: Dataset) -> list[tuple[Array, Array]]:
    if data.as_bytes is not None:
        return [_hashes(_rows(data, data.x)), _hashes(_rows(data, data.as_bytes))]
    if data.x.dtype == np.uint8:
        return [_hashes(_rows(data, data.x))]
    whole = []
    if data.columns is not None and data.about.label:
        # In a log, the label may be all that tells two rows apart.
        titles = column_keys([*data.columns, data.about.label])
        order = np.argsort(titles) if data.about.has_header else np.arange(len(titles))
        whole = [_hashes(_rows(data, data.x, tuple(order.tolist()), keep_large=True))]
    if data.columns == ():
        return whole
    own, *earlier = _column_choices(data)
    exact = _hashes(_rows(data, data.x, own, keep_large=True))
    return [*whole, exact, *(_hashes(_rows(data, data.x, columns)) for columns in [own, *earlier])]


def _column_choices(data: Dataset) -> list[tuple[int, ...] | None]:
    """All columns by name, so that their order does not matter; then other ways to take them."""
    if not data.columns:
        return [None]
    kinds = data.about.columns
    in_file = tuple(range(len(data.columns)))
    by_name = tuple(np.argsort(column_keys(data.columns)).tolist())
    if not data.about.has_header:  # the first release took the first row for the names
        first = [f"{value:.15g}" for value in data.x[data.rows[0], : len(in_file)]]
        orders = [in_file, tuple(np.argsort(column_keys(first)).tolist())]
    else:
        orders = [by_name, in_file]
    numeric = {at for at, kind in enumerate(kinds) if not kind.first_word}
    complete = {at for at in numeric if not kinds[at].gaps}
    subsets = (tuple(at for at in o if at in kept) for o in orders for kept in (numeric, complete))
    return list(dict.fromkeys(filter(None, [*orders, *subsets])))


def _rows(
    data: Dataset, x: Array, columns: tuple[int, ...] | None = None, *, keep_large: bool = False
) -> Iterator[bytes]:
    """Each sample's bytes. `keep_large` adds, exactly, what float32 loses: text, and Unix times."""
    for block in blocks(data):
        values = x[data.rows[block]]
        values = values.reshape(len(values), -1) if columns is None else values[:, columns]
        if values.dtype == np.uint8:
            yield from (row.tobytes() for row in values)
            continue
        wide = values.astype(np.float64)
        narrow = np.where(wide >= FIRST_CODE, np.inf, wide).astype(np.float32)
        is_large = np.abs(wide) > _EXACT_BELOW
        for row, exact, large in zip(narrow, wide, is_large, strict=True):
            yield row.tobytes() + exact[large].tobytes() if keep_large else row.tobytes()


def _hashes(rows: Iterable[bytes]) -> tuple[Array, Array]:
    """Equal samples are told apart by how many came before. Also marks those with no equal."""
    digests = b"".join(hashlib.blake2b(row, digest_size=8).digest() for row in rows)
    values = np.frombuffer(digests, ">u8").astype("<u8")
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    before = np.empty(len(values), dtype="<u8")
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    before[np.argsort(group, kind="stable")] = np.arange(len(values)) - starts
    return values + before, counts[group] == 1
