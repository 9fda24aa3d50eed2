"""Training by DP-SGD, and the checks that a model must pass for it."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._array import Array
from ..._data.dataset import Samples
from ..._errors import InputError
from ..._seeds import generator
from ..._settings.fields import StepWork
from ..._text.names import some
from ..model_work import step_work
from ..rule import Context, LocalRule
from ..seeding import TorchStream, seeded
from ..training import Learner, OnePass
from .clipping import ClippedSum, quickest_sum
from .mechanism import VALUES_PER_NOISE, Mechanism, PrivateLoss
from .refusals import refusal


class PrivateLearner:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._model = learner.model

    def fit(
        self,
        weights: Array,
        data: Samples,
        usable: Array,
        samples: int,
        mechanism: Mechanism,
        after_batch: Callable[[float], None],
        *,
        rule: LocalRule,
        context: Context,
    ) -> Array:
        """Steps of DP-SGD that expect so many `samples` in all. Only the `usable` ones count."""
        if not samples:
            return weights
        self._learner.set_rate(context)
        context.loss = self._loss(mechanism)
        stream = TorchStream(int(mechanism.draw.integers(2**63)), self._model.device)

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            done = 0
            for positions, expected in mechanism.batches(len(data), samples):
                if done:
                    with stream.paused():
                        after_batch(done / samples)
                done += expected
                # All are fed, or a failure to feed them would show that one is usable.
                x, y = self._model.feed.batch(data, positions)
                counts = torch.from_numpy(usable[positions])
                yield x[counts], y[counts]

        count = math.ceil(samples / mechanism.batch_size)
        trained = self._learner.follow(rule, weights, OnePass(batches(), count), context, stream)
        after_batch(1.0)
        return trained

    def check_model(self) -> None:
        """Refuse a model that keeps anything of its samples but through its gradients."""
        if self._model.has_batch_norm:
            raise refusal(
                "BatchNorm", "it mixes the samples of a batch", "Use GroupNorm or LayerNorm"
            )
        written = [] if self._model.is_built_in else self._model.blueprint.written_by_passes()
        if written or not (
            all(self._model.packing.is_trainable) and self._model.traits.is_reusable
        ):
            raise refusal(
                "a model that writes to its own weights, or keeps running statistics or other state"
                + (f" (here {some(written)})" if written else ""),
                "what it writes would hold samples' values with no noise",
                "Let its forward change no weight, buffer or attribute. An embedding with max_norm "
                "changes them, and so does quantisation-aware training",
            )

    def check_takes(self, data: Samples) -> None:
        """Refuse a model that cannot take these samples, judging by their form and by no value."""
        try:
            features, _ = data.take(np.zeros(0, dtype=int))
            if features.shape[1:] != self._model.spec.shape:
                raise ValueError(f"they have the shape {features.shape[1:]}")
            x = self._model.feed(np.zeros((1, *self._model.spec.shape), features.dtype))
            model = self._model.blueprint.copy().train()
            with seeded(0):
                self._model.training_task.loss(model(x), self._model.made_up_batch(1)[1]).backward()
        except Exception as error:  # a user's module can fail in any way
            raise InputError(
                "the run's model cannot take this device's samples one at a time, as a private "
                f"step needs: {str(error)[:300]}. Check the model and the run's data settings"
            ) from None

    def step_work(self) -> StepWork:
        size = self._learner.settings.batch_size
        loss = self._loss(Mechanism(1.0, 1.0, size, generator(0, "work")))
        work = step_work(self._learner, loss, "privacy_work")
        noise = VALUES_PER_NOISE * self._model.packing.size
        return work.model_copy(update={"values": work.values + noise})

    def _loss(self, mechanism: Mechanism) -> PrivateLoss:
        return PrivateLoss(
            self._model.training_task, mechanism=mechanism, clipped_sum=self._clipped_sum
        )

    @cached_property
    def _clipped_sum(self) -> ClippedSum:
        model, (x, y) = self._model.blueprint.copy(), self._model.made_up_batch(3)
        with seeded(0):
            return quickest_sum(
                model, self._model.training_task, x, y, may_write=not self._model.is_built_in
            )
