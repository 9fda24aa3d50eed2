"""Stretching work to its modelled time."""

import time
from collections.abc import Callable

Pacer = Callable[[float], None]  # it is told what part of the work is done, from 0 to 1


def keeping_pace(total_s: float, sleep: Callable[[float], object] = time.sleep) -> Pacer:
    """A pacer that waits whenever the work is ahead of ending `total_s` from now."""
    started = time.perf_counter()

    def keep_pace(done: float) -> None:
        if (early_s := started + done * total_s - time.perf_counter()) > 0:
            sleep(early_s)

    return keep_pace
