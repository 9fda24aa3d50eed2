"""How much better than the strongest baseline each other method is, and how sure that is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import geometric_mean, mean, stdev

import numpy as np

from ...server._records.rows import RoundRecord
from .._report.target import to_target

Runs = Mapping[str, Mapping[int, list[RoundRecord]]]  # by method, and then by seed

_LOWER_TARGETS = 10  # a point of accuracy apart


@dataclass(frozen=True)
class Gain:
    """The baseline's cost over the method's: a geometric mean over seeds, with a 95% interval."""

    method: str
    baseline: str
    target: float
    gain: float
    low: float | None
    high: float | None
    energy_share: float  # the method's `total_j` over the baseline's


def gains(runs: Runs, baselines: list[str], target: float, column: str) -> list[Gain]:
    """Only methods that reached the target on every seed count, since a miss has no cost."""
    costs = {}
    for method, seeds in runs.items():
        results = [to_target(rounds, target) for rounds in seeds.values()]
        if all(result["reached"] and result[column] > 0 for result in results):
            costs[method] = results
    if not (able := [method for method in baselines if method in costs]):
        return []
    best = min(able, key=lambda method: mean(result[column] for result in costs[method]))
    found = []
    for method in (method for method in costs if method not in baselines):
        pairs = list(zip(costs[best], costs[method], strict=True))
        ratios = [theirs[column] / own[column] for theirs, own in pairs]
        share = sum(own["total_j"] for _, own in pairs) / sum(b["total_j"] for b, _ in pairs)
        ends = interval(list(map(math.log, ratios)))
        low, high = map(math.exp, ends) if ends else (None, None)
        found.append(Gain(method, best, target, geometric_mean(ratios), low, high, share))
    return found


def gains_by_target(runs: Runs, baselines: list[str], target: float, column: str) -> list[Gain]:
    """Runs end on the target, so only lower ones are known."""
    targets = (round(target - points / 100, 6) for points in range(_LOWER_TARGETS, -1, -1))
    return [gain for one in targets if one > 0 for gain in gains(runs, baselines, one, column)]


def interval(values: Sequence[float]) -> tuple[float, float] | None:
    """The 95% interval of their mean."""
    if len(values) < 2:
        return None
    reach = _students_t(len(values) - 1) * stdev(values) / math.sqrt(len(values))
    return mean(values) - reach, mean(values) + reach


@cache
def _students_t(degrees: int) -> float:
    """Its 97.5% point. With t = sqrt(degrees) tan(a), the density of a is cos(a)^(degrees - 1)."""
    angles = np.linspace(0, math.pi / 2, 100_001)
    mass = np.cumsum(np.cos(angles) ** (degrees - 1))
    return math.sqrt(degrees) * math.tan(np.interp(0.95 * mass[-1], mass, angles))
