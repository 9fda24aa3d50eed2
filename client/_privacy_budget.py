"""A private device's own count. It works out its noise itself, whatever the server sends."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import chain

from ..common._cost.profile import PrivacyCount
from ..common._learning.privacy.accountant import Steps, epsilon_of, least_noise
from ..common._learning.privacy.mechanism import Mechanism
from ..common._learning.privacy.randomness import SecureDraw
from ..common._protocol.messages import Job
from ..common._seeds import Draw
from ..common._settings.privacy import OwnPrivacy, PrivacyConfig
from ._data import DeviceData
from ._privacy_record import Runs
from ._stores import Store


class Budget:
    def __init__(
        self,
        job: Job,
        privacy: PrivacyConfig,
        data: DeviceData,
        store: Store,
        randomness: Callable[[Draw], Draw | SecureDraw],
        overall: OwnPrivacy | None = None,
    ) -> None:
        """`randomness` is offered the round's seeded draw. `overall` limits all runs together."""
        samples = len(data.samples)
        assert privacy.epsilon and privacy.rounds
        self._epsilon = privacy.epsilon
        self._privacy = privacy
        self._run = job.run_id
        self._store = store
        self._randomness = randomness
        self._overall = overall or OwnPrivacy()
        self._round_steps = job.train.steps or 1
        self._batch_size = min(job.train.batch_size, max(samples, 1))
        self._rate = self._batch_size / max(samples, 1)
        planned = privacy.rounds * self._round_steps
        self._noise = least_noise(self._rate, planned, privacy.epsilon, privacy.delta)
        self.paid_samples = 0  # the most that the steps of the last `spend` may expect

    def mechanism(self, seeded: Draw) -> Mechanism:
        draw = self._randomness(seeded)
        return Mechanism(self._privacy.clip, self._noise, self._batch_size, draw)

    def count(self, last: PrivacyCount | None) -> PrivacyCount:
        with self._runs(last) as runs:
            return self._count(runs)

    def spend(self, samples: int, last: PrivacyCount | None) -> PrivacyCount | None:
        """Record the steps over so many samples, or give None if the budget does not allow them."""
        steps, self.paid_samples = max(math.ceil(samples / self._batch_size), 0), 0
        with self._runs(last) as runs:
            after = self._with_steps(runs, steps)
            if not self._allows(after):
                return None
            runs.update(after)
            self.paid_samples = steps * self._batch_size
            return self._count(runs)

    def _runs(self, last: PrivacyCount | None) -> AbstractContextManager[Runs]:
        return self._store.private_steps(self._with_steps({}, last.steps if last else 0))

    def _with_steps(self, runs: Runs, count: int) -> Runs:
        """A run has steps of several kinds if the device's data has grown during it."""
        own, kind = runs.get(self._run, []), (self._noise, self._rate)
        if own and (own[-1].noise_multiplier, own[-1].sampling_rate) == kind:
            own, count = own[:-1], count + own[-1].count
        steps = Steps(noise_multiplier=self._noise, sampling_rate=self._rate, count=count)
        return runs | {self._run: [*own, steps]}

    def _allows(self, runs: Runs) -> bool:
        if epsilon_of(runs[self._run], self._privacy.delta) > self._epsilon:
            return False
        budget, delta = self._overall.budget, self._overall.budget_delta
        return not budget or epsilon_of(chain(*runs.values()), delta) <= budget

    def _count(self, runs: Runs) -> PrivacyCount:
        own = runs.get(self._run, [])
        return PrivacyCount(
            epsilon=epsilon_of(own, self._privacy.delta),
            delta=self._privacy.delta,
            steps=sum(steps.count for steps in own),
            noise_multiplier=self._noise,
            sampling_rate=self._rate,
            is_spent=not self._allows(self._with_steps(runs, self._round_steps)),
        )
