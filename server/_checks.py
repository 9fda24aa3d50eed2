"""A policy or a selection may be a user's own, so its answer is checked before it is used."""

from dataclasses import fields

import numpy as np

from ..common._array import Array
from ..common._cost.terms import TermArrays, Terms
from ..common._errors import RunError


def checked_choice(answer: object, devices: int, selection: str) -> Array:
    """The chosen positions, in rising order."""
    chosen = np.asarray(answer)
    if chosen.dtype == bool and chosen.shape == (devices,):
        return np.flatnonzero(chosen)
    if chosen.shape == (0,):
        return np.zeros(0, dtype=int)
    if (
        chosen.ndim == 1
        and chosen.dtype.kind in "iu"
        and 0 <= chosen.min() <= chosen.max() < devices
    ):
        return np.unique(chosen)
    raise RunError(
        f"{selection}.select must return positions from 0 to {devices - 1}, or a mask of the cell"
    )


def checked_terms(given: Terms, devices: int, policy: str) -> TermArrays:
    if not isinstance(given, Terms):
        raise RunError(f"{policy}.terms must return Terms, not {type(given).__name__}")

    def spread(name: str) -> Array:
        try:
            return np.broadcast_to(np.asarray(getattr(given, name), dtype=float), devices)
        except (ValueError, TypeError):
            raise RunError(f"{policy}: {name} must be one number, or one for each device") from None

    def divides_band(share: Array) -> Array:
        return (share >= 0) & (share <= 1) & (share.sum() < 1 + 1e-9)

    terms = TermArrays(*(spread(field.name) for field in fields(TermArrays)))
    deadline_s, is_share = terms.deadline_s, "must be at least 0 and add up to at most 1"
    rules = {
        f"offload_share {is_share}": divides_band(terms.offload_share),
        f"upload_share {is_share}": divides_band(terms.upload_share),
        "delta must be from 0 to 1": (terms.delta >= 0) & (terms.delta <= 1),
        "gamma must be above 0 and at most 1": ~((terms.gamma <= 0) | (terms.gamma > 1)),
        "others_load_s must be finite": ~np.isinf(terms.others_load_s),
        "deadline_s must be finite and above 0": ~(np.isinf(deadline_s) | (deadline_s <= 0)),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise RunError(f"{policy}: {rule}")
    return terms
