"""Training, the same on devices and on the edge."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Self

import numpy as np
from torch import Tensor

from .._array import Array
from .._data.dataset import Samples
from .._data.spec import Spec
from .._errors import InputError
from .._parts import call, is_built_in, wrong
from .._seeds import Draw, generator
from .._settings.learning import BUILT_IN_LOSSES, ModelConfig, TrainConfig
from .packed_model import PackedModel
from .plain_loop import MIXES_SAMPLES, mixes_samples
from .rule import Context, LocalRule, Sgd
from .seeding import TorchStream
from .tasks.classification import Classification
from .tasks.loss import Loss, Task, gradient_limit
from .weights import Mode

_SGD = Sgd()
_LONE_SAMPLES = (
    "with train.batch_size=1, BatchNorm has no batch to take statistics of, so it keeps its first "
    "ones and does not normalise. Use a train.batch_size of 8 or more, or LayerNorm or GroupNorm"
)


class Learner:
    """A model, and how it is trained. Threads can share one."""

    def __init__(self, model: PackedModel, settings: TrainConfig) -> None:
        if settings.class_weights and model.spec.target:
            raise InputError(
                "train.class_weights does not go with regression, which has no classes"
            )
        self.model = model
        self.settings = settings

    @classmethod
    def of(
        cls, model: ModelConfig, train: TrainConfig, spec: Spec, seed: int, device: str = "cpu"
    ) -> Self:
        return cls(PackedModel(model, spec, train.loss, seed, device), train)

    def with_batch_size(self, size: int) -> "Learner":
        return Learner(self.model, self.settings.model_copy(update={"batch_size": size}))

    @property
    def _lacks_statistics(self) -> bool:
        return self.model.has_batch_norm and self.settings.batch_size == 1

    @property
    def notes(self) -> Iterator[str]:
        """What its user should know about the model."""
        if self.model.traits.trains_on_probabilities or self.model.traits.tests_on_probabilities:
            yield (
                "the model's output stays from 0 to 1, but regression scales its targets around 0; "
                "leave out its last sigmoid"
                if self.model.spec.target
                else "the model gives probabilities and not scores, so they are used as they are"
            )
        if not self.model.blueprint.is_rebuilt:
            yield (
                "model._target_ does not build new and equal layers on each call, so the model is "
                "copied, and a copy loses any hooks on its weights"
            )
        if not self.model.is_built_in and mixes_samples(self.model):
            yield MIXES_SAMPLES
        if self.model.spec.change and self.model.without_head(self.model.initial_weights) is None:
            yield (
                "the model does not end in a linear layer, so the forecast can neither start as a "
                "repeat of the last value, nor fall back on one"
            )
        if self._lacks_statistics:
            yield _LONE_SAMPLES

    @property
    def divergence_advice(self) -> str:
        return _LONE_SAMPLES if self._lacks_statistics else "lower train.lr"

    def fit(
        self,
        weights: Array,
        data: Samples,
        draw: Draw,
        after_batch: Callable[[float], None] = lambda done: None,
        rate: Callable[[float], float] = lambda done: 1.0,
        *,
        rule: LocalRule = _SGD,
        context: Context | None = None,
        order: Array | None = None,
        losses: list[Tensor] | None = None,
    ) -> Array:
        """Train from `weights`, for the shuffled epochs or else on the positions in `order`.

        Both functions are told what part of the work is done, and `rate` gives a factor on the
        learning rate. `losses`, if given, collects each sample's loss.
        """
        train, context = self.settings, context or Context("", 1)
        samples = len(data if order is None else order)
        passes = train.epochs if order is None else 1
        if not samples:
            return weights
        least_batch = self.model.least_batch(train.batch_size)
        # An order may repeat samples, but no batch should.
        size, least = min(train.batch_size, len(data)), min(least_batch, len(data))
        keeps_statistics = min(len(data), samples * passes) < least_batch or size == 1
        lr = self.set_rate(context)
        task = self._weighed_task(data)
        context.loss = Loss(task, losses, type(rule) is Sgd, gradient_limit(task, train))
        stream = self._training_stream(rule, context, draw)

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            done, total = 0, samples * passes
            for _ in range(passes):
                positions = draw.permutation(len(data)) if order is None else order
                for x, y in self.model.feed.batches(data, size, least, positions):
                    if done:
                        with stream.paused() if stream else nullcontext():
                            after_batch(done / total)
                    context.lr = lr * rate((done + y.shape[0] / 2) / total)
                    done += y.shape[0]
                    yield x, y

        count = passes * (1 + len(range(size, samples - least + 1, size)))
        mode: Mode = "frozen statistics" if keeps_statistics else "train"
        trained = self.follow(rule, weights, OnePass(batches(), count), context, stream, mode)
        after_batch(1.0)
        return trained

    def seconds_per_sample(self, data: Samples, seconds: float) -> float:
        """Measure one epoch's speed on this machine, over about that long."""
        draw, weights = np.random.default_rng(0), self.model.initial_weights
        some = data.subset(slice(8 * self.settings.batch_size))
        self.fit(weights, data.subset(slice(2)), draw)  # this sets things up
        started, trained = time.perf_counter(), 0
        while not trained or time.perf_counter() - started < seconds:
            self.fit(weights, some, draw)
            trained += len(some) * self.settings.epochs
        return (time.perf_counter() - started) / trained

    def set_rate(self, context: Context) -> float:
        context.settings = train = self.settings
        context.lr = train.lr * train.lr_decay ** (context.round - 1)
        return context.lr

    def follow(
        self,
        rule: LocalRule,
        weights: Array,
        batches: "OnePass",
        context: Context,
        stream: TorchStream | None,
        mode: Mode = "train",
    ) -> Array:
        """The weights after the rule has trained on these batches."""
        # A user's rule may leave hooks on the model, or freeze layers, so it gets one of its own.
        with self.model.working_copy(weights, is_shared=is_built_in(rule)) as own:
            own.set_mode(mode)
            with stream or nullcontext():
                answer = call(rule.train, own.model, batches, context)
            if answer is not None and answer is not own.model:
                raise wrong(rule.train, "it must change the model in place, and return nothing")
            try:
                return own.read()
            except ValueError as error:
                raise wrong(rule.train, str(error)) from None

    def _weighed_task(self, data: Samples) -> Task:
        """The classes' shares are the run's or, if the server knows none, those in `data`."""
        task = self.model.training_task
        if not (self.settings.class_weights and isinstance(task, Classification)):
            return task
        shares = self.model.spec.shares or np.bincount(data.y, minlength=task.outputs) / len(data)
        return task.balanced(np.array(shares))

    def _training_stream(self, rule: LocalRule, context: Context, draw: Draw) -> TorchStream | None:
        """A user's rule or loss may draw too. Its seed leaves the order of the batches as it is."""
        if not self.model.traits.draws_at_random:
            if is_built_in(rule) and self.settings.loss in BUILT_IN_LOSSES:
                return None
            draw = generator(self.model.seed, "rule", context.device, context.round)
        return TorchStream(int(draw.integers(2**63)), self.model.device)


class OnePass(Iterator[tuple[Tensor, Tensor]]):
    """Batches with a length. A second loop over them is an error, and not silently empty."""

    def __init__(self, batches: Iterator[tuple[Tensor, Tensor]], count: int) -> None:
        self._batches = batches
        self._count = count
        self._has_ended = False

    def __len__(self) -> int:
        return self._count

    def __next__(self) -> tuple[Tensor, Tensor]:
        if self._has_ended:
            raise ValueError("the batches are used up; for more, raise train.epochs or train.steps")
        try:
            return next(self._batches)
        except StopIteration:
            self._has_ended = True
            raise
