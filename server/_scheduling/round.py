"""A round as two values: its plan, and that plan once it is settled. Neither ever changes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.charge import Cost, charge
from ...common._cost.profile import Limits
from ...common._cost.terms import Terms
from ...common._cost.work import Work, decide
from ...common._cost.workload import Workload
from ..policies import History

Absent = Mapping[str, str]  # the names of the members that are offline, each with the reason


@dataclass(frozen=True)
class Roll:
    """All members at the start of a round, in name order."""

    round: int
    cell: Cell
    gain_db: Array  # NaN where a measured rate replaces it
    status: Array  # `ok`, or why it cannot take part
    known: Array  # see `Members.table`; within the limits
    limits: Mapping[str, Limits]  # that a script has set
    absent: Absent


@dataclass(frozen=True)
class Plan:
    """What the server decided for a round, before any device answered."""

    roll: Roll  # only the chosen have the status `ok`
    chosen: Array  # the positions in `roll` of the devices in `cell`
    cell: Cell  # with the steps, bits and power of the terms
    terms: Terms
    workload: Workload  # of this round
    history: History
    expected: Cost  # if every device answers as its terms say
    deadline_s: float  # for the devices, counted from the end of the broadcast
    holds_deadline: bool  # modelled time is held to it, since no wall clock is
    latest_change: int  # of the model, which this round sends
    download_bytes: Array
    edge_start: int  # the sum of `terms.edge.samples` over the earlier rounds
    is_reserved: bool  # the cell's budgets leave something for a test
    selection_state: dict[str, Any]  # which holds once the round is settled

    @property
    def round(self) -> int:
        return self.roll.round

    def full_rate_bps(self, position: int) -> float:
        """A device is told this one, and works out the rate at its power itself."""
        return self.roll.cell.rate_bps.item(self.chosen[position])

    def with_late(self, work: Work) -> Work:
        """The same work, but `late` where a device's modelled upload ends after the deadline."""
        is_timed = np.not_equal(work.slowdown, 1) | self.holds_deadline
        if not is_timed.any():
            return work
        ends_s = charge(self.cell, self.terms, work).upload_end_s
        is_late = work.has_worked & is_timed & (ends_s > self.deadline_s)
        return replace(work, status=np.where(is_late, "late", work.status))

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


@dataclass(frozen=True)
class DeviceTest:
    """A test of the model on the devices, after a round."""

    testers: Array  # their positions in the roll
    cell: Cell
    cost: Cost


@dataclass(frozen=True)
class Round:
    """A settled round. Its rows, its line and its charts are derived from this."""

    plan: Plan
    work: Work
    cost: Cost
    overhead_s: float  # of Flower's messages, where that was measured
    unreported_j: Array  # of each member: spent earlier, and charged now
    standing: Array  # `Members.table` afterwards
    test: DeviceTest | None = None
