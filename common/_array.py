"""The type of a NumPy array, and division that is defined at zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def divide(amount: Array | float, by: Array | float) -> Array:
    """amount / by. It is 0 where the amount is 0, and otherwise infinite where `by` is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(amount, 0), 0.0, np.divide(amount, by))
