"""Each claim of the paper's results section, in our words, with a computed verdict."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common._array import Array
from .paper_runs import CENTRE, EDGE, Study

_SAME = 1e-6  # relative
_MUCH = 0.75  # "much lower" is taken as a quarter lower


@dataclass(frozen=True)
class Claim:
    figure: int
    text: str
    holds: bool | np.bool_
    evidence: str
    why_not: str = ""

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "does not hold"


def claims(study: Study) -> Iterator[Claim]:
    yield from _against_delta_0(study)
    yield from _by_gamma(study)
    yield from _by_delta(study)
    yield from _over_rounds(study)
    yield from _settled(study)


def _listed(values: Array, unit: str = "") -> str:
    return ", ".join(f"{value:.4g}" for value in values) + unit


def _falls(values: Array) -> bool:
    return bool((np.diff(values) < -_SAME * np.abs(values[:-1])).all())


def _against_delta_0(study: Study) -> Iterator[Claim]:
    loss, time_s = (study.swept(study.by_delta, column) for column in ("loss", "time_s"))
    fedavg = study.fedavg.by_round("loss")[len(study.by_delta[0].rounds) - 1]
    weight = study.swept(study.by_delta, "edge_weight")[-1]
    yield Claim(
        3,
        "Offloading gives a lower loss than traditional FL",
        (loss[1:] < loss[0]).all(),
        f"loss by delta: {_listed(loss)}",
    )
    yield Claim(
        3,
        "Delta 0 is traditional FL",
        abs(loss[0] - fedavg) <= _SAME * fedavg,
        f"loss {loss[0]:.6f}; fedavg {fedavg:.6f}",
    )
    yield Claim(
        3, "Delta 1 is central training", weight == 1, f"the edge's model has weight {weight:g}"
    )
    yield Claim(
        3,
        "With equal shares, offloading makes a round longer",
        (time_s[1:] > time_s[0]).all(),
        f"round by delta: {_listed(time_s, ' s')}",
        "A small delta shortens local training by more than the edge needs for it.",
    )


def _by_gamma(study: Study) -> Iterator[Claim]:
    loss, fewer = (
        study.swept(runs, "loss") for runs in (study.by_gamma, study.by_gamma_fewer_steps)
    )
    time_s = study.swept(study.by_gamma, "time_s")
    energy_j = study.swept(study.by_gamma, "energy_j", EDGE)
    yield Claim(
        4,
        "Loss falls as gamma rises",
        _falls(loss),
        f"loss by gamma: {_listed(loss)}",
        "In equation 4 a slower CPU does the same steps, only later.",
    )
    yield Claim(
        4,
        "The same, if a slower CPU does fewer steps (not the paper's model)",
        _falls(fewer),
        f"loss by gamma: {_listed(fewer)}",
    )
    yield Claim(
        4, "Time falls as gamma rises", _falls(time_s), f"round by gamma: {_listed(time_s, ' s')}"
    )
    yield Claim(
        4, "Energy rises with gamma", _falls(-energy_j), f"cell edge: {_listed(energy_j, ' J')}"
    )


def _by_delta(study: Study) -> Iterator[Claim]:
    runs = study.by_delta
    loss, time_s, edge_s = (
        study.swept(runs, column) for column in ("loss", "time_s", "edge_train_s")
    )
    energy_j, local_s = (study.swept(runs, column, EDGE) for column in ("energy_j", "train_s"))
    near_s, far_s = (study.device_time_s(runs, device) for device in (CENTRE, EDGE))
    near_air_s, far_air_s = (
        study.swept(runs, "offload_s", device)[-1] for device in (CENTRE, EDGE)
    )
    yield Claim(
        5,
        "Loss falls as delta rises",
        _falls(loss),
        f"loss by delta: {_listed(loss)}",
        "Once the edge has most samples, more of them change less than SGD's noise.",
    )
    yield Claim(
        5, "Energy falls as delta rises", _falls(energy_j), f"cell edge: {_listed(energy_j, ' J')}"
    )
    yield Claim(
        5,
        "Time rises with delta",
        _falls(-time_s),
        f"round by delta: {_listed(time_s, ' s')}",
        "It first falls, until the edge is as busy as the devices.",
    )
    yield Claim(
        5,
        "The cell-centre device takes much less time (a quarter less, at some delta)",
        (near_s < _MUCH * far_s).any(),
        f"centre {_listed(near_s, ' s')}; edge {_listed(far_s, ' s')}",
        "Computing takes most of the time, and the channel does not change that.",
    )
    yield Claim(
        6,
        "Local training becomes shorter than edge training as delta rises",
        local_s[0] > edge_s[0] and local_s[-2] < edge_s[-2],
        f"local {_listed(local_s, ' s')}; edge server {_listed(edge_s, ' s')}",
    )
    yield Claim(
        6,
        "The cell-edge device takes longer to offload",
        far_air_s > near_air_s,
        f"at delta 1: centre {near_air_s:.3g} s, edge {far_air_s:.3g} s",
    )


def _over_rounds(study: Study) -> Iterator[Claim]:
    paper, fedavg = study.paper, study.fedavg
    time_s, use = paper.by_round("time_s"), paper.by_round("worst_budget_use")
    settled = max(np.flatnonzero(np.abs(time_s / time_s[-1] - 1) > 0.01) + 2, default=1)
    yield Claim(
        7,
        "The algorithm settles in a few rounds (at most 5)",
        settled <= min(5, len(time_s) - 1),
        f"round time is within 1% from round {settled}",
    )
    for text, column, unit in (("loss", "loss", ""), ("round time", "time_s", " s")):
        ours, theirs = paper.by_round(column)[-1], fedavg.by_round(column)[-1]
        yield Claim(
            7,
            f"It ends with a lower {text} than traditional FL",
            ours < theirs,
            f"{ours:.4g}{unit} against {theirs:.4g}{unit}",
        )
    near_j, far_j = (study.of(paper, "energy_j", device).std() for device in (CENTRE, EDGE))
    yield Claim(
        8,
        "The cell-centre device's energy swings more",
        near_j > far_j,
        f"deviation: centre {near_j:.3g} J, edge {far_j:.3g} J",
        "The swings come from each device's random start, whatever its channel.",
    )
    yield Claim(
        8,
        "Budgets are kept in the end (within 0.5%)",
        use[-1] <= 1.005,
        f"worst device: {use.max():.0%} at most, {use[-1]:.1%} in the last round",
    )


def _settled(study: Study) -> Iterator[Claim]:
    for figure, text, column, sign, why_not in (
        (9, "offloads less", "delta", -1, ""),
        (9, "gets more band to offload", "offload_share", 1, ""),
        (10, "gets more band to upload", "upload_share", 1, ""),
        (
            10,
            "runs its CPU faster",
            "gamma",
            1,
            "It keeps more samples on the same budget, so equation 19 slows it down.",
        ),
    ):
        near, far = (study.of(study.paper, column, device)[-1] for device in (CENTRE, EDGE))
        evidence = f"{column}: centre {near:.4g}, edge {far:.4g}"
        yield Claim(
            figure, f"The cell-edge device {text}", sign * (far - near) > 0, evidence, why_not
        )
