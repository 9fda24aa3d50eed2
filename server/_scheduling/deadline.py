"""How long a round is expected to take, and how an emulated one is held to `deadline.seconds`."""

import logging
from dataclasses import replace

import numpy as np

from ...common._cost import equations
from ...common._cost.cell import Cell
from ...common._cost.charge import Cost, charge
from ...common._cost.terms import Terms
from ...common._cost.work import decide
from ...common._errors import InputError
from .._planning.rounding import rounded_up

_ALMOST = 1 - 1e-9  # against rounding

_log = logging.getLogger(__name__)


def expected_cost(cell: Cell, terms: Terms) -> Cost:
    """What the round costs if every device answers as expected, and keeps a deadline if given."""
    work = decide(cell, terms)
    cost = charge(cell, terms, replace(work, slowdown=np.where(np.isnan(terms.deadline_s), 1, 0)))
    promised_s = float(np.nan_to_num(terms.deadline_s).max(initial=0))
    if terms.edge and terms.edge.last:
        start_s = max(cost.edge_start_s, promised_s)
        return replace(cost, edge_start_s=start_s, work_s=start_s + cost.edge_train_s)
    return replace(cost, work_s=max(cost.work_s, promised_s))


def devices_deadline_s(slack: float, seconds: float | None, terms: Terms, expected: Cost) -> float:
    """An edge that goes last needs its time after the devices' deadline."""
    last_s = expected.edge_train_s if terms.edge and terms.edge.last else 0.0
    if seconds:
        return max(seconds - last_s, min(seconds, expected.edge_start_s))
    return slack * (expected.work_s - last_s)


def within_deadline(deadline_s: float, cell: Cell, terms: Terms) -> tuple[Cell, Terms]:
    """The edge takes on no more samples than it can receive and train on by the deadline.

    It lowers this round's caps, all in proportion, and the devices keep the rest.
    """
    work = decide(cell, terms)
    cost, offloaded = charge(cell, terms, work), work.offloaded
    if terms.edge:
        left_s = max(deadline_s - cost.edge_start_s, 0)
        samples = min(terms.edge.samples, int(left_s / cell.edge_s_per_sample))
        terms = replace(terms, edge=replace(terms.edge, samples=samples))
        needed_s, reducible = cost.window_s, equations.sent(cell, offloaded)
    else:
        needed_s, reducible = cost.window_s + cost.edge_train_s, offloaded
    if needed_s <= deadline_s:
        return cell, terms
    _log.warning(
        "deadline.seconds=%g is too short for the planned offloads of some rounds; "
        "devices then offload less",
        deadline_s,
    )
    most = offloaded - reducible + np.floor(reducible * deadline_s / needed_s * _ALMOST)
    return replace(cell, max_offload=most.astype(int)), terms


def check_deadline(deadline_s: float, cell: Cell, terms: Terms, round_: int, skips: bool) -> None:
    """A deadline that no device meets is an error in round 1, and gets a note after that."""
    work = decide(cell, terms, steps_follow_gamma=skips)
    cost = charge(cell, terms, work)
    if not work.counts.any() or cost.upload_end_s[work.counts].min() <= deadline_s:
        return
    problem = f"no device meets deadline.seconds={deadline_s:g}"
    if round_ == 1:
        needed_s = rounded_up(cost.work_s)
        raise InputError(
            f"{problem}: round 1 is planned to take {needed_s:.4g} s; raise it, or leave it out"
        )
    _log.warning("%s in some rounds; in those, all devices are late", problem)
