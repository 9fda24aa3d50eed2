"""Flower's chatter and our tracebacks go to the run's log, and not to the terminal."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import flwr  # noqa: F401  (it adds its terminal handler when it is imported)

_LIBRARIES = ("flwr", "uvicorn", "grpc", "asyncio", "py.warnings")


@contextmanager
def logging_to(path: Path | None) -> Iterator[None]:
    handler = logging.FileHandler(path, encoding="utf-8") if path else logging.NullHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.raiseExceptions = False  # a full disk is reported once, by the run
    logging.captureWarnings(True)
    for name in _LIBRARIES:
        library = logging.getLogger(name)
        library.handlers, library.propagate = [handler], False
        library.setLevel(logging.WARNING)
    ours = logging.getLogger("mecfl")
    ours.setLevel(logging.DEBUG)
    ours.addHandler(handler)
    try:
        yield
    finally:
        ours.removeHandler(handler)
        for name in _LIBRARIES:
            logging.getLogger(name).handlers = [logging.NullHandler()]
        with suppress(OSError):
            handler.close()
