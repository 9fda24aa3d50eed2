"""The least energy, summed over the devices, that meets a deadline.

With no offloading the problem is convex (Yang et al. 2021). With offloading it is not, because each
further sample costs less to send, and so the minimum that `whole_problem` finds may be a local one.
The devices that save the least by sending therefore try to send nothing, one after another.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...common._array import Array, divide
from ...common._cost import equations as cost
from ...common._cost.cell import Cell
from .admission import plannable
from .memo import remembering
from .shortest_round import shortest_round
from .whole_problem import FEW_SENDERS, Schedule, schedules

_MARGIN = 1e-9  # of time and energy, against rounding
_MOST_SILENCED = 6
_NEGLIGIBLE = 1e-3  # of the energy


@dataclass(frozen=True)
class FrugalPlan:
    offloaded: Array
    gamma: Array
    offload_share: Array
    upload_share: Array
    energy_j: float


@remembering
def least_energy(cell: Cell, deadline_s: float) -> FrugalPlan | None:
    """None if no plan meets the deadline. The cell's `upload_load` must add up to less than 1."""
    fastest, _ = shortest_round(cell)
    if fastest.deadline_s > deadline_s:
        return None
    work, _ = plannable(cell)
    work = replace(work, budget_j=work.budget_j * (1 - _MARGIN))
    deadline_s *= 1 - _MARGIN
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        best = _best_plan(work, fastest, deadline_s)
        for device in _marginal_senders(work, best):
            cap = work.max_offload.copy()
            cap[device] = min(work.held[device], cap[device])
            quieter = replace(work, max_offload=cap)
            plan = _best_plan(quieter, fastest, deadline_s)
            if plan.energy_j < best.energy_j:
                work, best = quieter, plan
    # `plannable` has lowered the full clock of devices that skip samples.
    return replace(best, gamma=best.gamma * (work.cpu_hz / cell.cpu_hz))


def _best_plan(cell: Cell, fastest: Schedule, deadline_s: float) -> FrugalPlan:
    """Near the shortest round, that schedule's own shares may be the only ones that fit."""
    found = [fastest, *schedules(cell, fastest, deadline_s)]
    plans = [_at_slowest_clocks(cell, schedule, deadline_s) for schedule in found]
    return min(plans, key=lambda plan: plan.energy_j)


def _at_slowest_clocks(cell: Cell, schedule: Schedule, deadline_s: float) -> FrugalPlan:
    offloaded, shares = schedule.offloaded, (schedule.offload_share, schedule.upload_share)
    cycles = cost.kept_cycles(cell, offloaded)
    time_s = deadline_s - cost.upload_s(cell, schedule.upload_share)
    gamma = np.where(cycles > 0, np.minimum(divide(cycles, cell.cpu_hz * time_s), 1), 1.0)
    energy_j = cost.train_j(cell, offloaded, gamma) + cost.radio_j(cell, offloaded, *shares)
    return FrugalPlan(offloaded, gamma, *shares, float(energy_j.sum()))


def _marginal_senders(cell: Cell, plan: FrugalPlan) -> list[int]:
    """Devices whose sending costs enough to matter, and not far less than it saves them."""
    if np.count_nonzero(plan.offload_share) <= FEW_SENDERS:
        return []  # `schedules` has tried each of them silent
    send_j = cell.tx_power_w * cost.offload_s(cell, plan.offloaded, plan.offload_share)
    send_j += cost.sample_bits_j(cell) * cost.sent(cell, plan.offloaded)
    time_s = cost.train_s(cell, plan.offloaded, plan.gamma).max()
    silent = np.minimum(plan.offloaded, cell.held)
    silent_j = cost.train_j(cell, silent, cost.kept_cycles(cell, silent) / (cell.cpu_hz * time_s))
    gain = (silent_j - cost.train_j(cell, plan.offloaded, plan.gamma)) / send_j
    doubtful = np.flatnonzero((send_j > _NEGLIGIBLE * plan.energy_j) & ~(gain > 10))
    return doubtful[np.argsort(gain[doubtful])][:_MOST_SILENCED].tolist()
