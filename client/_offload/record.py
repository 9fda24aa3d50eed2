"""The record of which samples have ever left a device.

Both kinds have `edit`, which gives a mask of those samples, and saves it when its block ends.
"""

import struct
import zlib
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...common._array import Array
from ...common._files import Record

_HEADER = b"mecfl exposure 3\n"  # then the seal, and little-endian 64-bit fingerprints
_SEAL = struct.Struct("<QI")  # their count and their CRC-32
# These have no seal. Format 1's fingerprints leave a row's label out, and stay valid.
_EARLIER = (b"mecfl exposure 1\n", b"mecfl exposure 2\n")


class RunRecord:
    """A record for one run. `state` is a dict, or a `ConfigRecord` in Flower's `context.state`."""

    def __init__(self, state: MutableMapping[str, Any], samples: int) -> None:
        self._state = state
        self._samples = samples

    @contextmanager
    def edit(self) -> Iterator[Array]:
        exposed = np.zeros(self._samples, dtype=bool)
        if isinstance(bits := self._state.get("exposed"), bytes):
            exposed[:] = np.unpackbits(np.frombuffer(bits, np.uint8), count=self._samples)
        yield exposed
        self._state["exposed"] = np.packbits(exposed).tobytes()


@dataclass(frozen=True)
class Fingerprints:
    """A row for each way of reading the samples, and a column for each sample.

    A sample has left if any of its hashes is on record. The first row tells all samples apart.
    """

    hashes: Array
    is_own: Array  # whether to record it: false where it could be taken for another sample's

    @classmethod
    def of_positions(cls, samples: int) -> Self:
        """For samples whose values change from one reading to the next."""
        return cls(np.arange(samples, dtype="<u8")[None], np.ones((1, samples), dtype=bool))


class DiskRecord:
    """A record that outlasts the run. It knows each sample by its fingerprints."""

    def __init__(self, path: Path, fingerprints: Fingerprints) -> None:
        self._record = Record(path, "the exposure record")
        self._fingerprints = fingerprints

    @contextmanager
    def edit(self) -> Iterator[Array]:
        with self._record.locked() as content:
            known, hashes = self._entries(content), self._fingerprints.hashes
            before = np.asarray(np.isin(hashes, np.frombuffer(known, "<u8")).any(0))
            yield (exposed := before.copy())
            added = np.unique(hashes[self._fingerprints.is_own & exposed & ~before])
            if len(added) or (content and content.startswith(_EARLIER)):
                self._record.write(_sealed(known + added.tobytes()))

    def _entries(self, content: bytes | None) -> bytes:
        if content is None:
            return b""
        if content.startswith(_EARLIER):
            entries = content[len(_HEADER) :]
            is_whole = len(entries) > 0 and len(entries) % 8 == 0  # none was ever written empty
        else:
            entries = content[len(_HEADER) + _SEAL.size :]
            is_whole = content == _sealed(entries)
        if not is_whole:
            raise self._record.refusal()
        return entries


def _sealed(entries: bytes) -> bytes:
    return _HEADER + _SEAL.pack(len(entries) // 8, zlib.crc32(entries)) + entries
