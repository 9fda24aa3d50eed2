"""Whether one device has made a round several times as long as it would have been without it."""

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.charge import charge
from ...common._cost.terms import Terms
from ...common._cost.work import Work
from .._planning.admission import affordable_together
from .._planning.memo import remembering
from .._planning.shortest_round import shortest_round
from ..selection._base import fastest_train_s
from .round import Round

_SEVERAL = 3
_STANDS_OUT = 1.5  # times the next slowest device; only then is the round priced again


def hold_up(settled: Round) -> tuple[int, float] | None:
    """The device's position, and the round's seconds without it. The policy is not asked again."""
    cell, terms, cost = settled.plan.cell, settled.plan.terms, settled.cost
    if len(cell) < 2 or not terms.devices_train:
        return None
    # Under a common deadline all end together, so only a new plan shows who has set it.
    is_planned = not np.isnan(terms.deadline_s).any()
    own_s = fastest_train_s(cell) + cell.model_airtime_s if is_planned else cost.upload_end_s
    for suspect in _suspects(np.where(settled.work.counts, own_s, 0), terms.upload_share):
        if terms.gamma[suspect] < 1:  # the policy has slowed it down, as the paper's does at first
            continue
        others, with_s = np.arange(len(cell)) != suspect, cost.time_s
        if is_planned:
            without_s = _shortest_without_s(cell.select(others))
        else:
            without_s = _on_same_terms_s(settled, others)
        without_s += settled.overhead_s
        if is_planned and with_s >= _SEVERAL * without_s:  # the policy may just take its time
            with_s = min(with_s, _shortest_with_s(cell) + settled.overhead_s)
        if with_s >= _SEVERAL * without_s:
            return suspect, without_s
    return None


def _suspects(own_s: Array, upload_share: Array) -> list[int]:
    """One that is far slower than the next, and one that takes far more of the band."""
    found = []
    for values, factor in ((own_s, _STANDS_OUT), (upload_share, _SEVERAL)):
        second, first = np.argpartition(values, -2)[-2:].tolist()
        if values[first] > factor * values[second] > 0 and first not in found:
            found.append(first)
    return found


def _shortest_s(cell: Cell) -> float:
    if not (admitted := affordable_together(cell)).any():
        return np.inf
    cell = cell.select(admitted)
    return cell.lead_s + shortest_round(cell)[0].deadline_s


_shortest_with_s, _shortest_without_s = remembering(_shortest_s), remembering(_shortest_s)


def _on_same_terms_s(settled: Round, others: Array) -> float:
    """The others do what they did, and divide its part of the band among them."""
    work, terms = settled.work, settled.plan.terms.select(others)
    offload_share, upload_share = (
        share / (share.sum() or 1) for share in (terms.offload_share, terms.upload_share)
    )
    columns = work.status, work.offloaded, work.skipped, work.gamma, work.delivered, work.slowdown
    theirs = Work(*(np.broadcast_to(column, len(others))[others] for column in columns))
    cell, deadline_s = settled.plan.cell.select(others), settled.plan.deadline_s
    return charge(
        cell, Terms(offload_share, upload_share, edge=terms.edge), theirs, deadline_s=deadline_s
    ).time_s
