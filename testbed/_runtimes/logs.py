"""Flower's chatter and our tracebacks go to the run's log, and not to the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import flwr  # noqa: F401  (it adds its terminal handler when it is imported)

from ...common._lines import copying_lines

_LIBRARIES = ("flwr", "uvicorn", "grpc", "asyncio", "py.warnings")


@contextmanager
def logging_to(log: Path | logging.Handler) -> Iterator[None]:
    handler = logging.FileHandler(log, encoding="utf-8") if isinstance(log, Path) else log
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    ours, libraries = logging.getLogger("mecfl"), list(map(logging.getLogger, _LIBRARIES))
    before = [(one, one.handlers, one.propagate, one.level) for one in (ours, *libraries)]
    raises, shows = logging.raiseExceptions, warnings.showwarning
    logging.raiseExceptions = False  # a full disk is reported once, by the run
    warnings.showwarning = _log_warning
    for library in libraries:
        library.handlers, library.propagate = [handler], False
        library.setLevel(logging.WARNING)
    ours.handlers = [*ours.handlers, handler]
    ours.setLevel(logging.DEBUG)
    try:
        with copying_lines(handler):
            yield
    finally:
        logging.raiseExceptions, warnings.showwarning = raises, shows
        for logger, handlers, propagate, level in before:
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
        with suppress(OSError):
            handler.close()


def _log_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    logging.getLogger("py.warnings").warning("%s: %s", category.__name__, message)
