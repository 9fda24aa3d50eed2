"""What every policy is given and must answer."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.terms import Terms
from ...common._seeds import generator
from ...common._settings.fields import Section


@dataclass(frozen=True)
class History:
    """What a run remembers of the devices in this round's cell. Arrays are in the cell's order.

    Attributes:
        seed: The run's seed.
        round: This round's number, counted from 1.
        delta: The part of its samples that each device offloaded last time, or NaN.
        multiplier: The Lagrange multiplier of its budget, which starts at 0.5.
        last_round: The round in which it last trained, or 0.
        loss: Its root mean square loss then. It is NaN unless the selection needs it.
        edge_held: The samples that the edge has kept, of all devices.
        processed: The samples that all devices have trained on so far, repeats counted.
        last_processed: The samples that each device processed in its last round, or NaN.
        member_samples: The samples on all devices, selected or not.
        starts_trained: Whether the run's first model came from `train.init_from`.
        energy_j: Each device's joules of training and sending in `last_round`, or 0.
        spent_j: Those joules in the whole run so far, with its tests. Listening and idling are
            left out of both, as they are of a budget.
        time_s: The run's modelled seconds so far.
    """

    seed: int
    round: int
    delta: Array
    multiplier: Array
    last_round: Array | None = None
    loss: Array | None = None
    edge_held: int = 0
    processed: int = 0
    last_processed: Array | None = None
    member_samples: int = 0
    starts_trained: bool = False
    energy_j: Array | None = None
    spent_j: Array | None = None
    time_s: float = 0.0


class Policy(Section):
    """Divides the band, and gives each device its terms for a round.

    A subclass's fields are its settings: `policy.NAME=VALUE`, checked like any other. It may also
    set these class variables.

    Attributes:
        reuses_samples: The default of `offload.reuse`.
        needs_epochs: True refuses `train.steps`.
        needs_reuse: True refuses `offload.reuse=false`.
        devices_train: If false, no model travels, and devices need no upload share.
    """

    reuses_samples: ClassVar[bool] = False
    needs_epochs: ClassVar[bool] = False
    needs_reuse: ClassVar[bool] = False
    devices_train: ClassVar[bool] = True

    @abstractmethod
    def terms(self, cell: Cell, history: History) -> Terms:
        """This round's terms. Neither kind of share may add up to more than 1."""

    def next_multiplier(self, cell: Cell, history: History, energy_j: Array) -> Array:
        """The multipliers for the next round, given what each device spent in this one."""
        return history.multiplier

    def edge_weight(self, kept: Array, offloaded: Array, round_: int) -> float:
        """The edge model's part of the aggregate. Devices divide the rest by samples kept.

        Equation 9: the edge's share of all the samples trained on.
        """
        return float(offloaded.sum() / (offloaded.sum() + kept.sum()))

    def edge_rate(self, done: float, round_: int) -> float:
        """A factor on `train.lr` for the edge, at the point `done` (0 to 1) of its work."""
        return 1.0


def random_start(seed: int, name: str) -> Array:
    """A device's first delta and gamma in the paper. A gamma near 0 would never finish."""
    return generator(seed, "start", name).uniform(0.1, 0.9, size=2)


def proportional(weights: Array) -> Array:
    """Shares of the band that add up to 1, or are all 0 if the weights are."""
    total = weights.sum()
    return weights / total if total > 0 else weights * 0.0


def spread(values: Array, chosen: Array, others: float = 0.0) -> Array:
    """An entry for every device, from `values` for those that the mask `chosen` marks."""
    full = np.full(len(chosen), others)
    full[chosen] = values
    return full
