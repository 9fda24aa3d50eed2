"""A route beside Flower's, on which one request carries a reply up and the next message down.

Flower's own routes take a request for each object of a message, and so a dozen round trips for a
round. Here a body is a series of parts, each after its length:

    request    a PullMessagesRequest; then, with a reply, the question's id and the reply's objects
    response   nothing if there is no message; or a PullMessagesResponse, and the message's objects

The objects are Flower's own, the root first. A large message leaves them out, and they travel on
Flower's routes.
"""

from collections.abc import Iterable, Sequence

from flwr.supercore.inflatable.inflatable_object import get_object_id

PATH = "/v1/fleet/mecfl-exchange"
MOST_BYTES = 4 * 2**20  # of a message's objects
_MOST_PARTS = 64


def joined(parts: Iterable[bytes]) -> bytes:
    return b"".join(piece for part in parts for piece in (len(part).to_bytes(4), part))


def split(body: bytes) -> list[bytes]:
    """Raises ValueError for a body that `joined` cannot have made."""
    parts, start = list[bytes](), 0
    while start < len(body):
        end = start + 4 + int.from_bytes(body[start : start + 4])
        if end > len(body) or len(parts) == _MOST_PARTS:
            raise ValueError("the body is cut short, or has too many parts")
        parts.append(body[start + 4 : end])
        start = end
    return parts


def by_id(objects: Sequence[bytes]) -> dict[str, bytes]:
    return {get_object_id(content): content for content in objects}
