"""Training on offloaded samples: while the devices train on theirs, or after them."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ...common._array import Array
from ...common._cost.terms import EdgeTerms
from ...common._data.dataset import Dataset
from ...common._learning.rule import Context
from ...common._learning.training import Learner
from ...common._pacing import keeping_pace
from ...common._parts import call
from ...common._seeds import Draw, LazyGenerator
from .._scheduling.round import Plan
from ..policies import Policy
from .intake import Intake, Ticket
from .speed import EdgeSpeed


@dataclass(frozen=True)
class EdgeUpdate:
    weights: Array
    samples: int = 0
    wall_s: float = 0.0


class Edge:
    def __init__(
        self, intake: Intake, learner: Learner, policy: Policy, seed: int, speed: EdgeSpeed
    ) -> None:
        self.intake = intake
        self.speed = speed
        self._learner = learner
        self._policy = policy
        self._seed = seed
        self._thread = ThreadPoolExecutor(1, "edge")
        self._stopping = threading.Event()
        self._training: Future[EdgeUpdate] | None = None

    def begin(
        self,
        plan: Plan,
        weights: Array,
        tickets: Mapping[str, Ticket],
        timeout_s: float | None,
    ) -> None:
        """Train in the background, unless the edge goes last.

        With `terms.edge` it starts at once, on the samples that are held. Otherwise it starts
        when all uploads are in, `finish` is called or time is up.
        """
        self._plan, self._pace_s = plan, self.speed.pace_s(plan)
        self._draw = LazyGenerator(self._seed, "edge", round_=plan.round)
        self._training, self._idle = None, EdgeUpdate(weights)

        def on_arrival() -> EdgeUpdate:
            data = self.intake.collect(tickets, timeout_s)
            return self._train(weights, data, len(data))

        terms = plan.terms.edge
        if terms is None and tickets:
            self._training = self._thread.submit(on_arrival)
        elif terms and terms.samples and not terms.last:
            held = self.intake.held()
            self._training = self._thread.submit(self._train_held, weights, held, terms.samples)

    def finish(self) -> EdgeUpdate:
        """Take no more samples in this round, and wait for the training to end."""
        self.intake.close()
        training, idle = self._training, self._idle
        del self._idle  # or they would hold two models until the next round
        self._training = None
        return training.result() if training else idle

    def go_last(self, weights: Array, terms: EdgeTerms | None) -> EdgeUpdate | None:
        """Train the aggregated model, if the terms say so and any sample is there."""
        if not (terms and terms.last and terms.samples and len(held := self.intake.held())):
            return None
        return self._train_held(weights, held, terms.samples)

    def close(self) -> None:
        self._stopping.set()
        self.intake.close()
        self._thread.shutdown()

    def _train_held(self, weights: Array, held: Array, samples: int) -> EdgeUpdate:
        passes, start = self._learner.settings.epochs, self._plan.edge_start
        order = _in_turn(len(held), start * passes, samples * passes, self._draw)
        return self._train(weights, held, samples, order)

    def _train(
        self, weights: Array, records: Array, samples: int, order: Array | None = None
    ) -> EdgeUpdate:
        started, round_ = time.perf_counter(), self._plan.round
        keep_pace = keeping_pace(samples * self._pace_s, self._stopping.wait)
        terms = self._plan.terms.edge

        def after_batch(done: float) -> None:
            keep_pace(done)
            if self._stopping.is_set():
                raise CancelledError

        def rate(done: float) -> float:
            return call(self._policy.edge_rate, done, round_) * (terms.rate if terms else 1)

        data = Dataset(records["x"], records["y"], (), None, np.arange(len(records)))
        trained = self._learner.fit(
            weights, data, self._draw, after_batch, rate, context=Context("", round_), order=order
        )
        return EdgeUpdate(trained, samples, time.perf_counter() - started)


def _in_turn(held: int, start: int, count: int, draw: Draw) -> Array:
    """Positions that go on from `start`, so that all samples get their turn."""
    positions = (start + np.arange(count)) % held
    passes = np.split(positions, range(held, count, held))
    return np.concatenate([draw.permutation(one) for one in passes])
