"""From a meter's power readings to the energy of a stretch of work."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .meters import Meter, NoMeterError

_SAMPLE_S = 0.2

_log = logging.getLogger(__name__)


@dataclass
class Reading:
    seconds: float = 0.0
    joules: float | None = None  # None without a meter, or if any of its readings was missing


@contextmanager
def metered(meter: Meter | None) -> Iterator[Reading]:
    """A reading that is complete when the block ends."""
    reading, over, started = Reading(), threading.Event(), time.monotonic()

    def sample(meter: Meter) -> None:
        joules, then, is_last = 0.0, started, False
        try:
            meter.power_w()  # a counter's mean now starts here
            while not is_last:
                is_last = over.wait(_SAMPLE_S)
                now = time.monotonic()
                joules += meter.power_w() * (now - then)
                then = now
            reading.joules = joules
        except NoMeterError as error:
            _log.warning("no energy measurement this time: %s", error)

    sampler = meter and threading.Thread(target=sample, args=(meter,), name="meter", daemon=True)
    if sampler:
        sampler.start()
    try:
        yield reading
    finally:
        reading.seconds = time.monotonic() - started
        over.set()
        if sampler:
            sampler.join()
