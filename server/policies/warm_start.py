"""The simplest use of exposed samples, and so the rival of `hybrid` at the same exposure."""

from typing import Annotated, ClassVar

from pydantic import Field

from ...common._cost.cell import Cell
from ...common._cost.terms import Terms
from .._planning.opening import falling_rate, opening
from ._base import History, Policy
from .optimal import without_offloading

__all__ = ["WarmStart"]


class WarmStart(Policy):
    """In round 1, devices send all that their caps allow, and the edge trains on that.

    From then on they get the shortest round without offloading, and the edge rests.

    Attributes:
        edge_lr: The edge's learning rate, as a factor on `train.lr`.
        opening_passes: The edge's passes over its samples.
    """

    reuses_samples: ClassVar[bool] = True
    needs_reuse: ClassVar[bool] = True

    edge_lr: Annotated[float, Field(gt=0, le=1e6)] = 1.0
    opening_passes: Annotated[float, Field(gt=0, le=1000)] = 6.0

    def terms(self, cell: Cell, history: History) -> Terms:
        if history.round == 1 and (allowed := int(cell.max_offload.sum())):
            return opening(cell, allowed, self.opening_passes)
        return without_offloading(cell, history)

    def edge_rate(self, done: float, round_: int) -> float:
        return self.edge_lr * falling_rate(done)
