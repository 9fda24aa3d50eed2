"""Getting the server's frozen weights. They travel at most once, and are then kept on disk."""

import hashlib
from contextlib import suppress
from pathlib import Path

from ..common._errors import InputError
from ..common._files import cache_home, write_atomically
from ..common._learning.packed_model import PackedModel

_KEPT_FILES = 4


class NeedsFrozenError(InputError):
    """The device's own model has other frozen weights than the server's."""


def keep_frozen(content: bytes) -> None:
    """On disk, because Ray's and a stock SuperNode's processes keep nothing between messages."""
    path = _path(hashlib.sha256(content).hexdigest())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"cannot keep the model's frozen weights: {error}") from None
    with suppress(OSError):  # another process may be tidying up too
        newest = sorted(path.parent.glob("[0-9a-f]" * 64), key=lambda file: -file.stat().st_mtime)
        for old in newest[_KEPT_FILES:]:
            old.unlink()


def match_frozen(model: PackedModel, digest: str) -> None:
    if model.frozen_digest == digest:
        return
    with suppress(FileNotFoundError):
        content = _path(digest).read_bytes()
        if hashlib.sha256(content).hexdigest() == digest:
            if len(content) != len(model.frozen_bytes()):
                raise InputError("the device's model freezes other layers than the server's")
            return model.load_frozen(content)
    raise NeedsFrozenError("it lacks the server's frozen weights")


def _path(digest: str) -> Path:
    return cache_home() / "frozen" / digest
