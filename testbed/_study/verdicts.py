"""What a comparison shows, in sentences. The page and the terminal each name methods their way."""

import math
from collections.abc import Callable, Iterator
from statistics import mean

from .._output import figure
from .._report.target import OBJECTIVES
from .gains import Gain, interval
from .standings import Standing

Named = Callable[[str], str]


def verdict(standings: list[Standing], objective: str, named: Named = str) -> str:
    """A method wins only if the 95% interval of its lead over each other one is above 0."""
    column, is_score = OBJECTIVES[objective], objective == "score"
    finishers = [one for one in standings if one.counted]
    finishers.sort(key=lambda one: one.mean(column), reverse=is_score)
    if not finishers and is_score:
        return "No method was tested before its run ended. Raise stop.time_s or cell.battery_j."
    if not finishers:
        return "No method reached the target. Lower compare.target, or raise compare.rounds."
    best, *others = finishers
    name = named(best.method)
    leads = f"{name} has the best score" if is_score else f"{name} has the least {objective}"
    if len(standings) == 1:
        return "There is no winner, as only one method ran."
    if not best.is_whole:
        fault = "failed" if is_score else "missed the target"
        return f"No winner: {leads}, but {fault} on some seeds."
    if tied := [named(s.method) for s in others if s.values(column) == best.values(column)]:
        return f"No winner: {name} and {', '.join(tied)} tie."
    if best.seeds == 1:
        return f"No winner: {leads}, but one seed shows no spread."
    if close := [named(s.method) for s in others if s.is_whole and not _is_ahead(best, s, column)]:
        return f"No winner: {leads}, but its lead over {', '.join(close)} may be luck."
    if not others:
        return (
            f"{name} wins, as the only method that {'ended' if is_score else 'reached the target'}."
        )
    theirs, own = others[0].mean(column), best.mean(column)
    lead = f"takes {theirs / (own or 1e-300):.2f} times as much"
    if is_score:
        lead = f"has {theirs:.3f} against {own:.3f}"
    return f"{name} wins on {objective}: {named(others[0].method)}, the next, {lead}."


def other_costs(standings: list[Standing], objective: str, named: Named) -> Iterator[str]:
    """Who is cheapest in what the methods were not tuned for."""
    whole = [one for one in standings if one.is_whole]
    for cost, unit in (("time", "s"), ("energy", "J")) if len(whole) > 1 else ():
        if objective != cost and (objective, cost) != ("score", "time"):
            column = OBJECTIVES[cost]
            best, second, *_ = sorted(whole, key=lambda one: one.mean(column))
            least, next_least = (f"{figure(one.mean(column))} {unit}" for one in (best, second))
            name, other = named(best.method), named(second.method)
            if least == next_least:
                yield f"{name} and {other} take the least {cost}: {least} each."
            else:
                yield f"{name} takes the least {cost}: {least}, against {next_least} for {other}."


def gain_sentence(gain: Gain, objective: str, role: str, named: Named) -> str:
    sure = "on one seed"
    if gain.low and gain.high:
        sure = f"95% interval {_ratio(gain.low)} to {_ratio(gain.high)}"
    return (
        f"Against {named(gain.baseline)}, {role}, {named(gain.method)} has a gain of "
        f"{_ratio(gain.gain)} in {objective} ({sure}), "
        f"on {_ratio(gain.energy_share)} of the energy."
    )


def score_leads(
    standings: list[Standing], baselines: list[str], role: str, named: Named
) -> Iterator[str]:
    whole = [one for one in standings if one.is_whole]
    if not (able := [one for one in whole if one.method in baselines]):
        return
    best = max(able, key=lambda one: one.mean("score"))
    for one in (one for one in whole if one.method not in baselines):
        ends = interval(leads := _leads(one, best, "score"))
        sure = f"95% interval {ends[0]:+.3f} to {ends[1]:+.3f}" if ends else "on one seed"
        yield (
            f"Against {named(best.method)}, {role}, the score of {named(one.method)} differs by "
            f"{mean(leads):+.3f} ({sure})."
        )


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value >= 0.01 else f"{value:.1g}"


def _is_ahead(one: Standing, other: Standing, column: str) -> bool:
    ends = interval(_leads(one, other, column))
    return ends is not None and ends[0] > 0


def _leads(one: Standing, other: Standing, column: str) -> list[float]:
    """Seed by seed: the difference in score, or the logarithm of the gain in a cost."""
    pairs = zip(one.values(column), other.values(column), strict=True)
    if column == "score":
        return [own - theirs for own, theirs in pairs]
    return [math.log(theirs or 1e-300) - math.log(own or 1e-300) for own, theirs in pairs]
