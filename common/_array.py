"""The type of a NumPy array, division that is defined at zero, and objects as a table."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def divide(amount: Array | float, by: Array | float) -> Array:
    """amount / by. It is 0 where the amount is 0, and otherwise infinite where `by` is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(amount, 0), 0.0, np.divide(amount, by))


class Tabulator:
    """Turns objects into a table, with a column for each of these attributes. None becomes NaN."""

    def __init__(self, *names: str) -> None:
        self.row = attrgetter(*names)
        self.dtype = np.dtype([(name, float) for name in names])

    def table(self, objects: Iterable[object]) -> Array:
        return np.array(list(map(self.row, objects)), self.dtype)
