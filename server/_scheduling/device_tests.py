"""What a test of the model on the devices costs. It is charged to the round before it."""

from dataclasses import replace

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.charge import charge
from ...common._cost.terms import Terms
from ...common._cost.work import Work
from .round import Absent, DeviceTest, Plan, Roll, Round
from .scheduler import Scheduler


def plan_with_test(
    scheduler: Scheduler, round_: int, absent: Absent, is_due: bool, left_s: float | None
) -> Plan:
    """A round's budgets cover its test, which the round that uses up `left_s` has in any case."""
    if not is_due:
        plan = scheduler.plan(round_, absent)
        if left_s is None or plan.cell.lead_s + plan.expected.work_s < left_s:
            return plan
    return scheduler.plan(round_, absent, reserve_j=_test_j(scheduler, scheduler.roll(round_)))


def with_test(scheduler: Scheduler, settled: Round, absent: Absent) -> Round:
    """Charge a test to each member that can take one now."""
    plan, workload = settled.plan, scheduler.workload
    roll = scheduler.roll(plan.round, absent)
    left_j = roll.cell.budget_j.copy()
    if not plan.is_reserved:
        unspent_j = roll.known["budget_j"][plan.chosen] - settled.cost.energy_j
        left_j[plan.chosen] = np.minimum(left_j[plan.chosen], unspent_j)
    is_able = np.isin(roll.status, ["ok", "no_samples"]) & (roll.known["test_samples"] > 0)
    is_able &= _test_j(scheduler, roll) <= left_j
    if not is_able.any():
        return settled

    known = roll.known[is_able]
    cell = workload.with_latency(roll.cell.select(is_able), known["round_s"])
    return charged(scheduler, settled, np.flatnonzero(is_able), *workload.as_test(cell, known))


def charged(
    scheduler: Scheduler, settled: Round, testers: Array, cell: Cell, terms: Terms, work: Work
) -> Round:
    """The round with this test by the members at these positions."""
    plan, members = settled.plan, scheduler.members
    cost = charge(cell, terms, work, link=scheduler.workload.link, idle_w=scheduler.idle_w)
    for name, idle_j in zip(members.names, cost.idle_j.tolist(), strict=False):
        if idle_j:
            members.change(name, spent=members[name].spent.plus(plan.round, idle_j=idle_j))
    for i, name in enumerate(cell.names):
        member, test_j = members[name], cost.energy_j.item(i)
        listening = {"receive_j": cost.receive_j.item(i), "tail_j": cost.tail_j.item(i)}
        spent = member.spent.plus(plan.round, train_j=test_j, **listening)
        members.change(name, spent=spent, profile=member.profile.after_spending(test_j))
    scheduler.time_s += cost.time_s
    test = DeviceTest(testers, cell, cost)
    return replace(settled, standing=members.table.copy(), test=test)


def _test_j(scheduler: Scheduler, roll: Roll) -> Array:
    """What a test takes of each member's budget. No rate bears on that."""
    names, known = roll.cell.names, roll.known
    ones = np.ones(len(names), dtype=int)
    cell = scheduler.workload.cell(names, known, ones, 0 * ones, 0)
    return charge(*scheduler.workload.as_test(cell, known)).energy_j
