"""device.log in a device's folder. When it grows too large, its older half goes."""

import logging
from contextlib import suppress
from pathlib import Path

from ...common._files import write_atomically

NAME = "device.log"
MOST_BYTES = 2**20
_FIRST_LINE = b"# The log of a mecfl device. Old lines are removed.\n"

_log = logging.getLogger(__name__)


class _Bounded(logging.Handler):
    def __init__(self, path: Path) -> None:
        super().__init__(logging.INFO)
        self._path = path

    def emit(self, record: logging.LogRecord) -> None:
        line = f"{self.format(record)[: MOST_BYTES // 16]}\n".encode(errors="backslashreplace")
        with suppress(OSError):  # a full disk must not end the device
            with self._path.open("ab") as file:
                file.write(line if file.tell() else _FIRST_LINE + line)
                is_full = file.tell() > MOST_BYTES
            if is_full:
                newer = self._path.read_bytes()[-MOST_BYTES // 2 :].partition(b"\n")[2]
                write_atomically(self._path, _FIRST_LINE + newer)


def device_log(folder: Path | None) -> logging.Handler:
    if folder is None:
        return logging.NullHandler()
    with suppress(FileNotFoundError), (folder / NAME).open("rb") as file:
        if file.readline(len(_FIRST_LINE)) != _FIRST_LINE:
            _log.warning("%s is not mecfl's, so the device keeps no log there", folder / NAME)
            return logging.NullHandler()
    return _Bounded(folder / NAME)
