"""What may make a comparison's ranking mislead."""

from collections.abc import Iterator

from .._output import counted
from .comparison import Comparison
from .search import CLOCK
from .standings import Standing
from .verdicts import Named

_LATE_GAIN = 0.15  # if a method's last trials gain this much, more would probably gain too


def cautions(comparison: Comparison, standings: list[Standing], named: Named = str) -> list[str]:
    if comparison.settings.trials:
        found = list(_about_tuning(comparison, standings, named))
    else:
        found = ["No method was tuned (compare.trials=0), so the ranking may mislead."]
    if free := [
        named(method) for method in comparison.methods if _edge_is_free(comparison, method)
    ]:
        found.append(
            f"The edge trains at 0 W under {', '.join(free)}, so its energy is not counted; "
            "see edge.power_w."
        )
    shared = comparison.shared
    if not (shared.cost.latency_s or shared.cost.downlink or shared.cell.link):
        found.append(
            "Rounds are free of latency and download, which flatters methods with many rounds; "
            "see cost.latency_s and cost.downlink."
        )
    has_end = shared.stop.time_s or shared.cell.battery_j or shared.cell.is_listed
    if comparison.settings.objective == "score" and not has_end:
        found.append(
            "Only compare.rounds ends these runs, which flatters methods with long rounds; "
            "see stop.time_s and cell.battery_j."
        )
    return found


def _about_tuning(comparison: Comparison, standings: list[Standing], named: Named) -> Iterator[str]:
    for standing in standings:
        method, space = standing.method, comparison.space(standing.method)
        if not space:
            yield f"{named(method)} has no search space, so it was not tuned."
        elif list(space.preset) == [CLOCK]:
            yield f"{named(method)} has no search space, so only its clock was tuned."
        elif signs := list(_signs_of_undertuning(comparison, standing)):
            role = "The baseline " if method in comparison.baselines else ""
            yield f"{role}{named(method)} may be undertuned: {'; '.join(signs)}."
    if any(map(comparison.is_private, comparison.methods)):
        yield (
            "Each epsilon is that of one run. Tuning on private data spends more privacy, which "
            "nobody counts, so tune on public data."
        )
    if comparison.tuned_for == "energy_j":
        yield (
            "An earlier mecfl began this comparison, so the tuning left out the edge's energy and "
            "the clock, and the ranking may mislead."
        )


def _signs_of_undertuning(comparison: Comparison, standing: Standing) -> Iterator[str]:
    method, trials = standing.method, comparison.settings.trials
    space, chosen = comparison.space(method), comparison.chosen(method)
    if keys := space.at_edge(chosen):
        edges = ", ".join(f"{key}={chosen[key]}" for key in keys)
        yield f"it is at the edge of its search space in {edges}"
    if trials < len(space):
        yield f"it had {counted(trials, 'trial')} for {len(space)} settings"
    scores = [comparison.score(method, str(n)) for n in range(trials)]
    earlier = min(scores[: len(scores) - len(scores) // 4], default=None)
    if earlier and not (best := min(scores)).missed:
        is_late = earlier.missed or best.value < (1 - _LATE_GAIN) * earlier.value
        if is_late:
            yield "its last trials were still getting much better"
    if misses := standing.seeds - len(standing.counted):
        yield f"it missed on {misses} of {counted(standing.seeds, 'seed')}"


def _edge_is_free(comparison: Comparison, method: str) -> bool:
    runs = (comparison.run(method, seed).rounds for seed in comparison.settings.seeds)
    return any(record.edge_train_s and not record.edge_energy_j for run in runs for record in run)
