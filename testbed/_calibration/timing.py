"""Timing batches as a run trains them, and the constants that explain those times."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from ...common._array import Array
from ...common._data.dataset import Dataset, Samples
from ...common._data.spec import Spec
from ...common._learning.model_work import step_work
from ...common._learning.training import Learner
from ...common._machines.processor import Rates
from ...common._settings.fields import StepWork
from ...common._settings.learning import TrainConfig
from .probes import PROBES, Probe

Clock = Callable[[], float]

_CLASSES = tuple("abcde")
_STORED_BATCHES = 4
_MOST_BATCHES = 64  # in one call of `fit`, which is about a device's round
_TURN_S = 0.2
_LEAST_SHARE = 0.05  # of some probe's time, for each kind of work
_SWEEPS = 5000


class TimedModel:
    """A model and its data, and the time that their batches have taken so far."""

    def __init__(self, learner: Learner, data: Samples, batch_size: int) -> None:
        self.work = step_work(learner)
        self._learner = learner
        self._weights = learner.model.initial_weights
        self._data = data
        self.batch_size = batch_size
        self._batches = 0
        self._spent_s = 0.0
        self._fit(1)  # the first step sets things up

    @classmethod
    def of(cls, probe: Probe) -> Self:
        """With made-up samples."""
        draw = np.random.default_rng(0)
        count = _STORED_BATCHES * probe.batch_size
        x = draw.integers(256, size=(count, *probe.shape), dtype=np.uint8)
        labels = draw.integers(len(_CLASSES), size=count)
        data = Dataset(x, labels, _CLASSES, None, np.arange(count))
        spec = Spec(
            shape=probe.shape,
            dtype="uint8",
            classes=_CLASSES,
            columns=None,
            mean=(0,),
            scale=(255,),
        )
        train = TrainConfig(lr=0.001, batch_size=probe.batch_size, epochs=1, loss="cross_entropy")
        return cls(Learner.of(probe.model, train, spec, seed=0), data, probe.batch_size)

    @property
    def batch_s(self) -> float:
        return self._spent_s / self._batches

    def run(self, seconds: float, clock: Clock = time.perf_counter) -> None:
        """Train for about that long, and for one batch at least."""
        end = clock() + seconds
        while True:
            started = clock()
            fitting = (end - started) / self.batch_s if self._spent_s else 1
            batches = int(np.clip(np.ceil(fitting), 1, _MOST_BATCHES))
            self._fit(batches)
            self._spent_s += clock() - started
            self._batches += batches
            if clock() >= end:
                return

    def _fit(self, batches: int) -> None:
        """Samples repeat if there are few, so that every batch is a full one."""
        learner = self._learner
        samples = batches * self.batch_size
        some = self._data.subset(np.arange(samples) % len(self._data))
        draw = np.random.default_rng(0)
        learner.fit(self._weights, some, draw, order=draw.permutation(samples))


@dataclass(frozen=True)
class MeasuredSpeed:
    fixed_s: float
    rates: Rates

    @property
    def sources(self) -> dict[str, str]:
        keys = ["fixed_s", *(f"rates.{kind}" for kind in Rates.model_fields)]
        return dict.fromkeys(keys, f"measured by mecfl calibrate, with torch {torch.__version__}")


def probe_trials() -> list[TimedModel]:
    return [TimedModel.of(probe) for probe in PROBES]


def take_turns(
    trials: Sequence[TimedModel], seconds: float, clock: Clock = time.perf_counter
) -> None:
    """Share the time in short turns, so that a slow spell of the machine falls on all alike."""
    turn_s = min(_TURN_S, seconds / len(trials))
    end = clock() + seconds
    while True:
        for trial in trials:
            trial.run(turn_s, clock)
        if clock() >= end:
            return


def measured_speed(trials: Sequence[TimedModel]) -> MeasuredSpeed:
    kinds = list(StepWork.model_fields)
    counts = [[1, *(getattr(trial.work, kind) for kind in kinds)] for trial in trials]
    batch_s = [trial.batch_s for trial in trials]
    fixed_s, *costs = unit_costs(np.array(counts, dtype=float), np.array(batch_s))
    rates = {}
    for kind, cost in zip(kinds, costs, strict=True):
        # Disturbed times can make a kind look free, although a probe does little else.
        least = _LEAST_SHARE / max(getattr(trial.work, kind) / trial.batch_s for trial in trials)
        rates[kind] = float(f"{1 / max(cost, least):.3g}")
    return MeasuredSpeed(round(float(fixed_s), 6), Rates(**rates))


def unit_costs(counts: Array, seconds: Array) -> Array:
    """The positive costs that minimise the sum of log(counts @ costs / seconds) squared.

    `counts` has a row for each batch and a column for each kind. In each sweep, a cost moves by
    the mean error of the batches, weighted by its share in them. That is 0 at the minimum.
    """
    costs = 1 / (counts / seconds[:, None]).max(axis=0)
    for _ in range(_SWEEPS):
        predicted = counts @ costs
        weights = counts / predicted[:, None]
        costs *= np.exp(np.log(seconds / predicted) @ weights / weights.sum(axis=0))
    return costs
