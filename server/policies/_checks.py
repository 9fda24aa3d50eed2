"""What terms must be, whether a policy returns them or only asks for their price."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.terms import DEVICE_TERMS, EdgeTerms, Terms
from ...common._cost.under_terms import require_fit


def for_each_device(cell: Cell, given: Terms) -> Terms:
    """With an entry for each device in each of their fields. Raises ValueError for a wrong one."""
    if not given.devices_train:
        given = replace(given, steps=np.nan, bits=np.nan)
    arrays = {}
    for name in DEVICE_TERMS:
        try:
            arrays[name] = np.broadcast_to(np.array(getattr(given, name), float), len(cell))
        except (ValueError, TypeError):
            raise ValueError(f"{name} must be one number, or one for each device") from None
    terms = replace(given, **arrays)  # type: ignore[arg-type]

    deadline_s, edge = terms.deadline_s, terms.edge
    is_share = "must be at least 0 and add up to at most 1"
    has_samples = isinstance(edge, EdgeTerms) and isinstance(edge.samples, Integral)
    rules = {
        f"offload_share {is_share}": _divides_band(terms.offload_share),
        f"upload_share {is_share}": _divides_band(terms.upload_share),
        "delta must be from 0 to 1": (terms.delta >= 0) & (terms.delta <= 1),
        "least_delta must be from 0 to 1": (terms.least_delta >= 0) & (terms.least_delta <= 1),
        "gamma must be above 0 and at most 1": ~((terms.gamma <= 0) | (terms.gamma > 1)),
        "others_load_s must be finite": ~(np.abs(terms.others_load_s) > 1e60),
        "deadline_s must be finite and above 0": ~((deadline_s > 1e60) | (deadline_s <= 0)),
        "edge must be EdgeTerms, with a whole number of samples": edge is None
        or (has_samples and edge.samples >= 0),
        "the edge's weight must be from 0 to 1": 0 <= (getattr(edge, "weight", 0) or 0) <= 1,
        "the edge's rate must be above 0": 0 < getattr(edge, "rate", 1) < np.inf,
    }
    for rule, holds in rules.items():
        if not np.all(holds):
            raise ValueError(rule)
    require_fit(cell, terms)
    return terms


def _divides_band(share: Array) -> Array:
    return (share >= 0) & (share <= 1) & (share.sum() < 1 + 1e-9)
