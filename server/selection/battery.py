"""The devices whose batteries would last for the most rounds."""

from typing import Any

import numpy as np

from ...common._array import Array, divide
from ...common._cost import equations as cost
from ...common._cost.cell import Cell
from ..policies import History
from ._base import Count, Selection

__all__ = ["MostBattery"]


class MostBattery(Selection):
    """Takes the devices whose batteries would pay for the most rounds, and so spares the weakest.

    A round is reckoned at the full clock with no offloading, and at most at the device's budget.
    Devices without a battery come first, and among equals those that have waited longest.

    Attributes:
        count: The devices to take in a round. If there are fewer, it takes all.
    """

    count: Count

    def select(self, cell: Cell, history: History, state: dict[str, Any]) -> Array:
        share = 1 / min(self.count, len(cell))
        round_j = cost.train_j(cell, np.zeros(len(cell)), 1.0) + cost.upload_j(cell, share)
        rounds = divide(cell.battery_j, np.minimum(round_j, cell.budget_j))
        last_round = np.zeros(len(cell)) if history.last_round is None else history.last_round
        return np.lexsort((last_round, -rounds))[: self.count]
