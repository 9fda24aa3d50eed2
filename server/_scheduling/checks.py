"""A policy or a selection may be a user's own, so its answer is checked before it is used."""

import copy
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.terms import DEVICE_TERMS, EdgeTerms, Terms
from ...common._parts import call, is_built_in, wrong
from ..policies import History, Policy
from ..selection import Selection


def lent(part: object, *values: Any) -> tuple[Any, ...]:
    """A user's part gets copies, so that what it writes into them stays out of the accounts."""
    return values if is_built_in(part) else copy.deepcopy(values)


def checked_choice(selection: Selection, cell: Cell, history: History, state: object) -> Array:
    """The chosen positions, in rising order."""
    chosen = np.asarray(call(selection.select, *lent(selection, cell, history), state))
    if chosen.dtype == bool and chosen.shape == (len(cell),):
        return np.flatnonzero(chosen)
    are_whole = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not len(chosen))
    if are_whole and ((chosen >= 0) & (chosen < len(cell))).all():
        return np.unique(chosen).astype(int)
    problem = f"select must return positions from 0 to {len(cell) - 1}, or a mask of the cell"
    raise wrong(selection.select, problem)


def checked_terms(policy: Policy, cell: Cell, history: History, edge_keeps: bool) -> Terms:
    """The policy's terms, with an entry for each device in each of their fields."""
    given = call(policy.terms, *lent(policy, cell, history)) if len(cell) else Terms(0, 0)
    if not isinstance(given, Terms):
        raise wrong(policy.terms, f"terms must return Terms, not {type(given).__name__}")
    arrays = {}
    for name in DEVICE_TERMS:
        try:
            arrays[name] = np.broadcast_to(np.array(getattr(given, name), float), len(cell))
        except (ValueError, TypeError):
            problem = f"{name} must be one number, or one for each device"
            raise wrong(policy.terms, problem) from None
    terms = replace(given, **arrays)  # type: ignore[arg-type]

    def divides_band(share: Array) -> Array:
        return (share >= 0) & (share <= 1) & (share.sum() < 1 + 1e-9)

    deadline_s, edge = terms.deadline_s, terms.edge
    is_share = "must be at least 0 and add up to at most 1"
    has_samples = isinstance(edge, EdgeTerms) and isinstance(edge.samples, Integral)
    rules = {
        f"offload_share {is_share}": divides_band(terms.offload_share),
        f"upload_share {is_share}": divides_band(terms.upload_share),
        "delta must be from 0 to 1": (terms.delta >= 0) & (terms.delta <= 1),
        "least_delta must be from 0 to 1": (terms.least_delta >= 0) & (terms.least_delta <= 1),
        "gamma must be above 0 and at most 1": ~((terms.gamma <= 0) | (terms.gamma > 1)),
        "others_load_s must be finite": ~(np.abs(terms.others_load_s) > 1e60),
        "deadline_s must be finite and above 0": ~((deadline_s > 1e60) | (deadline_s <= 0)),
        "Terms.edge needs offload.reuse=true": edge is None or edge_keeps,
        "edge must be EdgeTerms, with a whole number of samples": edge is None
        or (has_samples and edge.samples >= 0),
        "the edge's weight must be from 0 to 1": 0 <= (getattr(edge, "weight", 0) or 0) <= 1,
        "the edge's rate must be above 0": 0 < getattr(edge, "rate", 1) < np.inf,
    }
    for rule, holds in rules.items():
        if not np.all(holds):
            raise wrong(policy.terms, rule)
    if edge:  # one that holds nothing yet has nothing to train on
        has_any = history.edge_held or edge.last
        edge = replace(edge, samples=int(edge.samples) if has_any else 0)
    return replace(terms, edge=edge)


def checked_multipliers(policy: Policy, cell: Cell, history: History, energy_j: Array) -> Array:
    multipliers = np.asarray(call(policy.next_multiplier, *lent(policy, cell, history, energy_j)))
    if multipliers.shape != (len(cell),) or multipliers.dtype.kind not in "iuf":
        raise wrong(policy.next_multiplier, "it must return a number for each device")
    return multipliers
