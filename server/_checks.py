"""A policy or a selection may be a user's own, so its answer is checked before it is used."""

from dataclasses import fields, replace
from numbers import Integral

import numpy as np

from ..common._array import Array
from ..common._cost.terms import EdgeTerms, TermArrays, Terms
from ..common._errors import RunError
from ..common._settings.schema import Config
from .policies import History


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
        "least_delta must be from 0 to 1": (terms.least_delta >= 0) & (terms.least_delta <= 1),
        "gamma must be above 0 and at most 1": ~((terms.gamma <= 0) | (terms.gamma > 1)),
        "others_load_s must be finite": ~np.isinf(terms.others_load_s),
        "deadline_s must be finite and above 0": ~(np.isinf(deadline_s) | (deadline_s <= 0)),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise RunError(f"{policy}: {rule}")
    return terms


def checked_edge(given: Terms, history: History, config: Config, policy: str) -> EdgeTerms | None:
    """An edge that holds nothing yet has nothing to train on."""
    if (edge := given.edge) is None:
        return None
    if not config.offload.reuse:
        raise RunError(f"{policy}: Terms.edge needs offload.reuse=true")
    if not (isinstance(edge, EdgeTerms) and isinstance(edge.samples, Integral)) or edge.samples < 0:
        raise RunError(f"{policy}: edge must be EdgeTerms, with a whole number of samples")
    if not 0 <= (edge.weight or 0) <= 1:
        raise RunError(f"{policy}: the edge's weight must be from 0 to 1")
    return replace(edge, samples=int(edge.samples) if history.edge_held else 0)
