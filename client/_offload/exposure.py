"""Which samples leave a device, under its cap."""

import math

import numpy as np

from ...common._array import Array
from ...common._seeds import generator


def max_offload(samples: int, *max_exposures: float | None) -> int:
    """The lowest of the caps that are set, in whole samples, rounded down."""
    max_exposure = min((cap for cap in max_exposures if cap is not None), default=1.0)
    count = math.floor(samples * max_exposure + 1e-6)  # 0.29 * 100 is a hair under 29
    return count if count == 0 or count / samples <= max_exposure else count - 1


def choose(
    exposed: Array, count: int, cap: int, seed: int, name: str, round_: int, reuse: bool
) -> Array:
    """The positions of `count` <= `cap` samples to leave to the edge this round.

    `exposed` marks those that have ever left. Samples are taken in a seeded order, skipping new
    ones once the cap is reached. With `reuse` the order is the same in every round, so a longer
    choice starts with each shorter one, and the edge needs only the rest.
    """
    if count == 0:
        return np.zeros(0, dtype=int)
    order = generator(seed, "offload", name, 0 if reuse else round_).permutation(len(exposed))
    is_new = ~exposed[order]
    allowed = ~is_new | (np.cumsum(is_new) <= cap - np.count_nonzero(exposed))
    return order[allowed][:count]
