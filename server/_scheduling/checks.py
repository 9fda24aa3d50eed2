"""A policy or a selection may be a user's own, so its answer is checked before it is used."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.terms import Terms
from ...common._parts import call, is_built_in, wrong
from ..policies import History, Policy
from ..policies._checks import for_each_device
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
    try:
        terms = for_each_device(cell, given)
    except ValueError as error:
        raise wrong(policy.terms, str(error)) from None
    if edge := terms.edge:  # one that holds nothing yet has nothing to train on
        if not edge_keeps:
            raise wrong(policy.terms, "Terms.edge needs offload.reuse=true")
        has_any = history.edge_held or edge.last
        edge = replace(edge, samples=int(edge.samples) if has_any else 0)
    return replace(terms, edge=edge)


def checked_multipliers(policy: Policy, cell: Cell, history: History, energy_j: Array) -> Array:
    multipliers = np.asarray(call(policy.next_multiplier, *lent(policy, cell, history, energy_j)))
    if multipliers.shape != (len(cell),) or multipliers.dtype.kind not in "iuf":
        raise wrong(policy.next_multiplier, "it must return a number for each device")
    return multipliers
