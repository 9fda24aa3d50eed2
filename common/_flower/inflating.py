"""Reading a message from a file of its objects, with its weights in memory only twice."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any

from flwr.supercore.inflatable.inflatable_object import get_object_id
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents

from . import shortcut

_CHUNK = b"ArrayChunk "
_HEAD_END = b"\x00"


@dataclass(frozen=True)
class _ChunkInFile:
    """It stands for one of Flower's chunks of an array, and is read when that array is built."""

    file: IO[bytes]
    start: int
    size: int

    @property
    def data(self) -> bytes:
        self.file.seek(self.start)
        return self.file.read(self.size)


def inflated(contents: Mapping[str, bytes], chunks: dict[str, Any] | None = None) -> object:
    """The first object is the root."""
    return inflate_object_from_contents(next(iter(contents)), dict(contents), objects=chunks)


def inflated_file(file: IO[bytes], most_objects: int) -> object:
    contents, chunks = {}, {}
    for part in shortcut.parts_in(file):
        if part.startswith(_CHUNK):
            size = len(part) - part.index(_HEAD_END) - 1
            chunks[get_object_id(part)] = _ChunkInFile(file, file.tell() - size, size)
        else:
            contents[get_object_id(part)] = part
    if len(contents) + len(chunks) > most_objects:
        raise ValueError("the message has too many objects")
    return inflated(contents, chunks)
