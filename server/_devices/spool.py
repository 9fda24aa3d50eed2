"""Large updates wait on disk until the round's last has come, and are read one at a time."""

import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

from flwr.app import RecordDict

from ...common._protocol.messages import raw_in

_LEAST_BYTES = 2**20


class Spooled(Mapping[str, bytes]):
    """The raw bytes of a message, which is left without its records of them."""

    def __init__(self, content: RecordDict, folder: Path | None) -> None:
        self._parts: dict[str, bytes | IO[bytes]] = dict(raw_in(content))
        for name, part in self._parts.items():
            if folder and isinstance(part, bytes) and len(part) > _LEAST_BYTES:
                self._parts[name] = file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                file.write(part)
                content.pop(name, None)

    def __getitem__(self, name: str) -> bytes:
        if isinstance(part := self._parts[name], bytes):
            return part
        part.seek(0)
        return part.read()

    def __contains__(self, name: object) -> bool:
        return name in self._parts

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __del__(self) -> None:
        for part in self._parts.values():
            if not isinstance(part, bytes):
                part.close()
