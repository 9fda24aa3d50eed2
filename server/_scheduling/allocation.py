"""What the server decided for a round, before any device answered."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.charge import Cost
from ...common._cost.profile import Workload
from ...common._cost.terms import Terms
from ...common._cost.work import Work, decide
from .._records.rows import DeviceRecord
from ..policies import History


@dataclass(frozen=True)
class Allocation:
    cell: Cell  # the devices that have a share of the band
    workload: Workload  # of this round
    latest_change: int  # of the model, which this round sends
    download_bytes: Array
    history: History
    terms: Terms
    expected: Cost  # if every device answers as its terms say
    edge_start: int  # the sum of `terms.edge.samples` over the earlier rounds
    deadline_s: float  # for the devices, counted from the end of the broadcast
    reserves_test: bool  # the budgets leave enough for a test after the round
    is_timed: Array  # whether a device's modelled time is held to the deadline
    dropped: Array  # emulated faults
    slowdown: Array
    records: dict[str, DeviceRecord]  # of members that are unable too; `account` completes them
    unselected: int  # members that have no record

    @property
    def round(self) -> int:
        return self.history.round

    def with_arrivals(self, work: Work) -> Self:
        """An edge that goes last does less if fewer samples have come than were planned."""
        edge, cell = self.terms.edge, self.cell
        if not (edge and edge.last):
            return self
        came, planned = (
            self.history.edge_held + np.maximum(at_edge - cell.held, 0).sum()
            for at_edge in (work.at_edge, decide(cell, self.terms).offloaded)
        )
        edge = replace(edge, samples=int(edge.samples * min(came / max(planned, 1), 1)))
        return replace(self, terms=replace(self.terms, edge=edge))
