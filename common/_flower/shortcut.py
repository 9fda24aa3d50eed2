"""Routes beside Flower's, on which a round takes one request, and a cut transfer goes on.

Flower's own routes take a request for each object of a message, and give up on a slow link. Here a
body is a series of parts, each after its length. The objects are Flower's own, the root first.

    exchange   a PullMessagesRequest; then, with a small reply, the question's id and its objects
               -> nothing if there is no message; or a PullMessagesResponse, and the objects
    piece      a PullMessagesRequest, the question's id, a `PLACE`, and a piece of a reply
               -> how many of the reply's bytes the server has, or their number if it wants no more

A response to an exchange names its message and its first byte in a header. A device that has a part
of one sends the same header, and gets the rest.
"""

import io
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from flwr.supercore.inflatable.inflatable_object import get_object_id

PATH = "/v1/fleet/mecfl-exchange"
PIECE_PATH = "/v1/fleet/mecfl-piece"
HEADER = "mecfl-message"
MOST_BYTES = 4 * 2**20  # of a reply in one request
OBJECT_BYTES = 5 * 2**20  # Flower cuts weights into objects of this size
PLACE = struct.Struct(">QQ")  # a piece's offset, and the size of the whole
_MOST_PARTS = 4096


def framed(parts: Iterable[bytes]) -> list[bytes]:
    return [piece for part in parts for piece in (len(part).to_bytes(4), part)]


def joined(parts: Iterable[bytes]) -> bytes:
    return b"".join(framed(parts))


def stretch(pieces: Sequence[bytes], start: int, size: int) -> bytes:
    """Of the pieces as if they were joined, without joining them."""
    taken = []
    for piece in pieces:
        if start < len(piece) and size > 0:
            taken.append(part := piece[max(start, 0) : max(start, 0) + size])
            size -= len(part)
        start -= len(piece)
    return b"".join(taken)


def split(body: bytes) -> list[bytes]:
    return list(parts_in(io.BytesIO(body)))


def parts_in(file: IO[bytes]) -> Iterator[bytes]:
    """Raises ValueError for a body that `joined` cannot have made."""
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    for _ in range(_MOST_PARTS):
        if not (head := file.read(4)):
            return
        if len(head) < 4 or file.tell() + int.from_bytes(head) > end:
            break
        yield file.read(int.from_bytes(head))
    raise ValueError("the body is cut short, or has too many parts")


def by_id(objects: Iterable[bytes]) -> dict[str, bytes]:
    return {get_object_id(content): content for content in objects}
