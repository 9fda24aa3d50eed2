"""From noisy steps to epsilon, and back. The arithmetic is Opacus's Rényi accountant."""

import importlib.util
import logging
import math
import warnings
from collections.abc import Iterable
from functools import cache, lru_cache
from types import ModuleType
from typing import Annotated

from pydantic import Field

from ..._array import Array
from ..._errors import InputError
from ..._settings.fields import Checked

# Opacus's own orders end at 63, which cannot show an epsilon below 0.1.
_ORDERS = [
    *(1.1, 1.2, 1.4, 1.6, 1.8, 2.2, 2.4, 2.6, 2.8, 3.25, 3.5, 3.75, 4.33, 4.67, 5.5, 6.5, 7.5),
    *range(2, 33),
    *(36, 40, 48, 56, 64, 80, 96, 128, 192, 256, 384, 512, 1024),
]
_LEAST_NOISE, _MOST_NOISE = 0.05, 1e7
_TOLERANCE = 1e-4  # of the multiplier


class Steps(Checked):
    """So many steps of the subsampled Gaussian mechanism."""

    noise_multiplier: Annotated[float, Field(gt=0)]
    sampling_rate: Annotated[float, Field(gt=0, le=1)]
    count: Annotated[int, Field(ge=0)]


def require_accountant() -> None:
    if not importlib.util.find_spec("opacus"):
        raise InputError("privacy needs Opacus: in mecfl's clone, pip install -e '.[privacy]'")


def epsilon_of(taken: Iterable[Steps], delta: float) -> float:
    """Of all these steps together."""
    parts = [
        steps.count * _divergences(steps.sampling_rate, steps.noise_multiplier)
        for steps in taken
        if steps.count
    ]
    if not parts:
        return 0.0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Optimal order is")  # the bound holds all the same
        epsilon, _ = _opacus().get_privacy_spent(orders=_ORDERS, rdp=sum(parts), delta=delta)
    return max(float(epsilon), 0.0)


@lru_cache(maxsize=2**14)
def least_noise(sampling_rate: float, count: int, epsilon: float, delta: float) -> float:
    """The least multiplier that keeps so many steps within epsilon."""
    from scipy.optimize import brentq

    def excess(log_noise: float) -> float:
        steps = Steps(
            noise_multiplier=math.exp(log_noise), sampling_rate=sampling_rate, count=count
        )
        return math.log(max(epsilon_of([steps], delta), 1e-9) / epsilon)

    least, most = math.log(_LEAST_NOISE), math.log(_MOST_NOISE)
    if excess(most) > 0:
        raise InputError(
            f"no noise can show privacy.epsilon={epsilon:g} at privacy.delta={delta:g}; "
            "raise one of them"
        )
    log_noise = least if excess(least) <= 0 else brentq(excess, least, most, xtol=_TOLERANCE / 4)
    return math.exp(log_noise + _TOLERANCE)


@lru_cache(maxsize=2**14)
def _divergences(sampling_rate: float, noise_multiplier: float) -> Array:
    """Of one step, at each order."""
    return _opacus().compute_rdp(
        q=sampling_rate, noise_multiplier=noise_multiplier, steps=1, orders=_ORDERS
    )


@cache
def _opacus() -> ModuleType:
    """Its import calls `logging.basicConfig`, which does nothing while the root has a handler."""
    logging.root.addHandler(placeholder := logging.NullHandler())
    try:
        return importlib.import_module("opacus.accountants.analysis.rdp")
    finally:
        logging.root.removeHandler(placeholder)
