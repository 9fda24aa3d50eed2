"""What a plan would cost, by the same functions that charge a round."""

from typing import NamedTuple

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.charge import charge
from ...common._cost.terms import Terms
from ...common._cost.under_terms import under_terms
from ...common._cost.work import decide
from ._base import spread
from ._checks import for_each_device


class Price(NamedTuple):
    time_s: float
    energy_j: Array
    train_s: Array
    upload_s: Array


def price(cell: Cell, terms: Terms) -> Price:
    """What a round would cost if each device answered these terms. It changes nothing.

    A device that has no upload share, or cannot pay for its upload, sits out and gets 0 in each
    array. Faults, tests and `train.steps_follow_gamma` are not foreseen. Wrong terms raise
    ValueError.

    Attributes:
        time_s: The whole round, with its latency and download.
        energy_j: Each device's joules of training and sending, which is what its budget covers.
        train_s, upload_s: The seconds of each device's training, and of its update's upload.
    """
    terms = for_each_device(cell, terms)
    if not terms.devices_train:
        cell = cell.sending_only()
    has_band = (terms.upload_share > 0) | (cell.model_airtime_s == 0)
    terms = terms.select(has_band)
    cell = under_terms(cell.select(has_band), terms)
    cost = charge(cell, terms, decide(cell, terms))
    of_devices = cost.energy_j, cost.train_s, cost.upload_s
    return Price(cost.time_s, *(spread(values, has_band) for values in of_devices))
