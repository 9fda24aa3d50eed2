"""The lines that mecfl prints. A log that is open gets them too, with their time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_logs: list[logging.Handler] = []


@contextmanager
def copying_lines(log: logging.Handler) -> Iterator[None]:
    _logs.append(log)
    try:
        yield
    finally:
        _logs.remove(log)


def log_line(line: str) -> None:
    for log in _logs:
        log.handle(logging.LogRecord("mecfl", logging.INFO, "", 0, line, None, None))


def say(line: str) -> None:
    log_line(line)
    print(line, flush=True)


def tell_owner(line: str) -> None:
    with suppress(OSError):  # output to a full disk must not end a device
        say(line)
