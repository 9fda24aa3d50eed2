"""From a meter's power readings to the energy of a stretch of work."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .meters import Meter, NoMeterError

_log = logging.getLogger(__name__)


@dataclass
class Reading:
    seconds: float = 0.0
    joules: float | None = None  # None without a meter, if it failed, or if the work was too short


@contextmanager
def metered(meter: Meter | None) -> Iterator[Reading]:
    """A reading that is complete when the block ends."""
    reading, over, started = Reading(), threading.Event(), time.perf_counter()

    def sample(meter: Meter) -> None:
        joules, then, is_last = 0.0, started, False
        try:
            meter.power_w()  # a counter's mean now starts here
            while not is_last:
                over.wait(meter.period_s)
                power_w, now, is_last = meter.power_w(), time.perf_counter(), over.is_set()
                if meter.is_counter or not is_last:  # the draw after the work is that of idling
                    joules, then = joules + power_w * (now - then), now
        except NoMeterError as error:
            _log.warning("no energy measurement this time: %s", error)
            return
        if reading.seconds >= meter.least_s and then - started > reading.seconds / 2:
            reading.joules = joules / (then - started) * reading.seconds

    sampler = meter and threading.Thread(target=sample, args=(meter,), name="meter", daemon=True)
    if sampler:
        sampler.start()
    try:
        yield reading
    finally:
        reading.seconds = time.perf_counter() - started
        over.set()
        if sampler:
            sampler.join()
