"""Training on offloaded samples, while the devices train on theirs."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from ...common._array import Array
from ...common._learning.training import Learner
from ...common._pacing import keeping_pace
from ...common._seeds import generator
from ..policies import Policy
from .intake import Intake, Ticket


@dataclass(frozen=True)
class EdgeUpdate:
    weights: Array
    samples: int
    wall_s: float


class Edge:
    def __init__(self, intake: Intake, learner: Learner, policy: Policy, seed: int) -> None:
        self.intake = intake
        self._learner = learner
        self._policy = policy
        self._seed = seed
        self._thread = ThreadPoolExecutor(1, "edge")
        self._stopping = threading.Event()

    def begin(
        self,
        round_: int,
        weights: Array,
        tickets: Mapping[str, Ticket],
        timeout_s: float | None,
        pace_s_per_sample: float,
    ) -> None:
        """Train in the background, once all uploads are in, `finish` is called or time is up."""

        def train() -> EdgeUpdate:
            data = self.intake.collect(tickets, timeout_s)
            started = time.monotonic()
            keep_pace = keeping_pace(len(data) * pace_s_per_sample, self._stopping.wait)

            def after_batch(done: float) -> None:
                keep_pace(done)
                if self._stopping.is_set():
                    raise CancelledError

            draw = generator(self._seed, "edge", round_=round_)
            rate = partial(self._policy.edge_rate, round_=round_)
            trained = self._learner.fit(weights, data, draw, after_batch, rate, round_=round_)
            return EdgeUpdate(trained, len(data), time.monotonic() - started)

        self._training = self._thread.submit(train) if tickets else None
        self._idle = EdgeUpdate(weights, 0, 0.0)

    def finish(self) -> EdgeUpdate:
        """Take no more samples in this round, and wait for the training to end."""
        self.intake.close()
        return self._training.result() if self._training else self._idle

    def close(self) -> None:
        self._stopping.set()
        self.intake.close()
        self._thread.shutdown()
