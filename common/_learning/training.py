"""Training and evaluation, the same on devices and on the edge."""

import copy
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._array import Array
from .._data.dataset import Samples
from .._data.logs.windows import Windows
from .._data.spec import Spec
from .._errors import InputError
from .._parts import call, imported, is_built_in, wrong
from .._seeds import Draw, generator
from .._settings.fields import StepWork
from .._settings.learning import BUILT_IN_LOSSES, ModelConfig, TrainConfig
from .._text.names import some
from .feed import Feed
from .models import check_size
from .privacy.clipping import ClippedSum, quickest_sum
from .privacy.mechanism import VALUES_PER_NOISE, Mechanism, PrivateLoss
from .privacy.refusals import refusal
from .probe import Blueprint, example_batch
from .rule import Context, LocalRule, Sgd
from .seeding import TorchStream, seeded
from .sgd import stepper
from .stored import state_dict_bytes, under_names
from .tasks.classification import Classification
from .tasks.loss import Loss, Task, gradient_limit, task_of
from .weights import Mode, Packing, WorkingCopy, assign, batch_norms, tensors_of
from .work import Batch, count_step, relative_work

# With BatchNorm, a ResNet's gradient on two small images is thousands of times that on 32.
_LEAST_NORMED_BATCH = 8
_KEPT_TEST_BLOCKS = 8  # of 4 MiB, and four times that as floats
_SGD = Sgd()
_LONE_SAMPLES = (
    "with train.batch_size=1, BatchNorm has no batch to take statistics of, so it keeps its first "
    "ones and does not normalise. Use a train.batch_size of 8 or more, or LayerNorm or GroupNorm"
)


def torch_device(name: str, setting: str) -> str:
    try:
        torch.zeros(1, device=name).item()
    except Exception:  # torch has a different error for each kind of missing device
        raise InputError(f"{setting}={name}: torch has no such device here; use cpu") from None
    return name


class Learner:
    """A model's architecture, its frozen weights, and how it is trained. Threads can share one.

    `weights` is always the vector of what training can change. See `Packing`.
    """

    def __init__(
        self, model: ModelConfig, train: TrainConfig, spec: Spec, seed: int, device: str = "cpu"
    ) -> None:
        self._device = device
        self.settings = train
        self._spec = spec
        self._seed = seed
        self._tested: tuple[Samples, list[tuple[Tensor, Tensor]]] | None = None
        self._feed = Feed(spec, device)
        self._is_built_in = not model.target
        if train.loss not in BUILT_IN_LOSSES and isinstance(
            imported("train.loss", train.loss), type
        ):
            raise InputError(f"train.loss={train.loss}: must be a function, and not a class")
        if train.class_weights and spec.target:
            raise InputError(
                "train.class_weights does not go with regression, which has no classes"
            )
        self._blueprint = Blueprint(model, spec, task_of(spec, train.loss), seed)
        self._template = self._blueprint.template
        check_size(sum(tensor.numel() for tensor in tensors_of(self._template).values()))
        self._traits = traits = self._blueprint.traits()
        self._training_task = task_of(spec, train.loss, traits.trains_on_probabilities)
        self.testing_task = task_of(spec, train.loss, traits.tests_on_probabilities)
        self._has_batch_norm = bool(batch_norms(self._template))
        self.packing = Packing(self._template, traits.changing)
        self._read_template()

    def with_batch_size(self, size: int) -> Self:
        other = copy.copy(self)
        other.settings = self.settings.model_copy(update={"batch_size": size})
        return other

    @property
    def _lacks_statistics(self) -> bool:
        return self._has_batch_norm and self.settings.batch_size == 1

    @property
    def _least_batch(self) -> int:
        return min(_LEAST_NORMED_BATCH if self._has_batch_norm else 2, self.settings.batch_size)

    @property
    def notes(self) -> Iterator[str]:
        """What its user should know about the model."""
        if self._traits.trains_on_probabilities or self._traits.tests_on_probabilities:
            yield (
                "the model's output stays from 0 to 1, but regression scales its targets around 0; "
                "leave out its last sigmoid"
                if self._spec.target
                else "the model gives probabilities and not scores, so they are used as they are"
            )
        if not self._blueprint.is_rebuilt:
            yield (
                "model._target_ does not build new and equal layers on each call, so the model is "
                "copied, and a copy loses any hooks on its weights"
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
        # An order may repeat samples, but no batch should.
        size, least = min(train.batch_size, len(data)), min(self._least_batch, len(data))
        keeps_statistics = min(len(data), samples * passes) < self._least_batch or size == 1
        lr = self._set_rate(context)
        task = self._weighed_task(data)
        context.loss = Loss(task, losses, type(rule) is Sgd, gradient_limit(task, train))
        stream = self._training_stream(rule, context, draw)

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            done, total = 0, samples * passes
            for _ in range(passes):
                positions = draw.permutation(len(data)) if order is None else order
                for x, y in self._feed.batches(data, size, least, positions):
                    if done:
                        with stream.paused() if stream else nullcontext():
                            after_batch(done / total)
                    context.lr = lr * rate((done + y.shape[0] / 2) / total)
                    done += y.shape[0]
                    yield x, y

        count = passes * (1 + len(range(size, samples - least + 1, size)))
        mode: Mode = "frozen statistics" if keeps_statistics else "train"
        trained = self._follow(rule, weights, _OnePass(batches(), count), context, stream, mode)
        after_batch(1.0)
        return trained

    def fit_privately(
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
        self._set_rate(context)
        context.loss = self._private_loss(mechanism)
        stream = TorchStream(int(mechanism.draw.integers(2**63)), self._device)

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            done = 0
            for positions, expected in mechanism.batches(len(data), samples):
                if done:
                    with stream.paused():
                        after_batch(done / samples)
                done += expected
                # All are fed, or a failure to feed them would show that one is usable.
                x, y = self._feed.batch(data, positions)
                counts = torch.from_numpy(usable[positions])
                yield x[counts], y[counts]

        count = math.ceil(samples / mechanism.batch_size)
        trained = self._follow(rule, weights, _OnePass(batches(), count), context, stream, "train")
        after_batch(1.0)
        return trained

    def check_private(self) -> None:
        """Refuse a model that keeps anything of its samples but through its gradients."""
        if batch_norms(self._template):
            raise refusal(
                "BatchNorm", "it mixes the samples of a batch", "Use GroupNorm or LayerNorm"
            )
        written = [] if self._is_built_in else self._blueprint.written_by_passes()
        if written or not (all(self.packing.is_trainable) and self._traits.is_reusable):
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
            if features.shape[1:] != self._spec.shape:
                raise ValueError(f"they have the shape {features.shape[1:]}")
            x = self._feed(np.zeros((1, *self._spec.shape), features.dtype))
            model = self._blueprint.copy().train()
            with seeded(0):
                self._training_task.loss(model(x), self._made_up_batch(1)[1]).backward()
        except Exception as error:  # a user's module can fail in any way
            raise InputError(
                "the run's model cannot take this device's samples one at a time, as a private "
                f"step needs: {str(error)[:300]}. Check the model and the run's data settings"
            ) from None

    def evaluate(self, weights: Array, data: Samples) -> dict[str, Any]:
        """The mean `loss`, and the task's scores."""
        task = self.testing_task
        loss, answers = 0.0, []
        for output, y in self._outputs(weights, data):
            loss += task.loss(output, y).item() * len(y)
            answers.append(task.answers(output))
        labels = data.y
        scores = task.summary(labels, torch.cat(answers).cpu().numpy())
        if isinstance(data, Windows) and data.window.horizon:
            scores |= task.repeating(labels, data.last_labels())
        return {"loss": loss / len(data)} | scores

    def predict(self, weights: Array, data: Samples) -> Iterator[tuple[Any, ...]]:
        """Each sample's number, or its class and the probability that the model gives it."""
        for output, _ in self._outputs(weights, data):
            yield from self.testing_task.predictions(output)

    def exported(self, weights: Array, data: Samples) -> Array:
        """What an exported model must give: each class's probability, or the value."""
        outputs = [self.testing_task.exported(output) for output, _ in self._outputs(weights, data)]
        return torch.cat(outputs).cpu().numpy()

    def work(self) -> float:
        return relative_work(self._blueprint.copy(), self._spec, self._training_task.outputs)

    def step_work(self, *, is_private: bool = False) -> StepWork:
        """The work of one step of `fit` or `fit_privately`, on a batch of `train.batch_size`.

        It turns torch's fused attention off meanwhile, so no other thread may be training.
        """
        size = self.settings.batch_size
        own = WorkingCopy(self._blueprint.copy(), self.packing)
        own.set_mode("frozen statistics" if size == 1 else "train")
        loss = Loss(self._training_task, allows_closed_form=True)
        if is_private:
            loss = self._private_loss(Mechanism(1.0, 1.0, size, generator(0, "work")))
        try:
            work = count_step(stepper(own.model, self.settings, loss), self._made_up_batch, size)
        except Exception as error:  # a user's module can fail in any way
            setting = "privacy_work" if is_private else "step_work"
            raise InputError(
                f"the model's work cannot be counted ({error}); state it as cost.{setting}"
            ) from None
        noise = VALUES_PER_NOISE * len(self.initial_weights) if is_private else 0
        return work.model_copy(update={"values": work.values + noise})

    def save(self, weights: Array) -> bytes:
        """The content of model.pt: the whole `state_dict`."""
        return state_dict_bytes(self.module(weights))

    def module(self, weights: Array) -> nn.Module:
        own = WorkingCopy(self._blueprint.copy(), self.packing)
        own.write(weights)
        return own.model

    def start_from(self, state: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        """Take the tensors that fit by name and shape. Gives their names, and the other names."""
        own = tensors_of(self._template)
        fitting = {n: t for n, t in under_names(state, own).items() if t.shape == own[n].shape}
        assign(self._template, fitting)
        self._read_template()
        return list(fitting), [name for name in own if name not in fitting]

    def frozen_bytes(self) -> bytes:
        return self.packing.frozen_bytes(self._template)

    def load_frozen(self, content: bytes) -> None:
        self.packing.load_frozen(self._template, content)
        self._read_template()

    def _set_rate(self, context: Context) -> float:
        context.settings = train = self.settings
        context.lr = train.lr * train.lr_decay ** (context.round - 1)
        return context.lr

    def _follow(
        self,
        rule: LocalRule,
        weights: Array,
        batches: "_OnePass",
        context: Context,
        stream: TorchStream | None,
        mode: Mode,
    ) -> Array:
        # A user's rule may leave hooks on the model, or freeze layers, so it gets one of its own.
        with self._copy(weights, is_shared=is_built_in(rule)) as own:
            own.set_mode(mode)
            with stream or nullcontext():
                answer = call(rule.train, own.model, batches, context)
            if answer is not None and answer is not own.model:
                raise wrong(rule.train, "it must change the model in place, and return nothing")
            try:
                return own.read()
            except ValueError as error:
                raise wrong(rule.train, str(error)) from None

    def _private_loss(self, mechanism: Mechanism) -> PrivateLoss:
        return PrivateLoss(self._training_task, mechanism=mechanism, clipped_sum=self._clipped_sum)

    @cached_property
    def _clipped_sum(self) -> ClippedSum:
        model, (x, y) = self._blueprint.copy(), self._made_up_batch(3)
        with seeded(0):
            return quickest_sum(model, self._training_task, x, y, may_write=not self._is_built_in)

    def _made_up_batch(self, samples: int) -> Batch:
        labels = np.zeros(samples, self._feed.label_type)
        return example_batch(self._spec, samples), torch.from_numpy(labels)

    def _weighed_task(self, data: Samples) -> Task:
        """The classes' shares are the run's or, if the server knows none, those in `data`."""
        task = self._training_task
        if not (self.settings.class_weights and isinstance(task, Classification)):
            return task
        shares = self._spec.shares or np.bincount(data.y, minlength=task.outputs) / len(data)
        return task.balanced(np.array(shares))

    def _read_template(self) -> None:
        self.initial_weights = WorkingCopy(self._template, self.packing).read()
        self.frozen_digest = hashlib.sha256(self.frozen_bytes()).hexdigest()
        self._spare: list[WorkingCopy] = []

    def _outputs(self, weights: Array, data: Samples) -> Iterator[tuple[Any, Tensor]]:
        # Some models draw in tests too.
        stream = TorchStream(0, self._device) if self._traits.draws_at_random else nullcontext()
        with self._copy(weights) as own:
            own.set_mode("eval")
            for x, y in self._test_batches(data):
                with stream, torch.no_grad():
                    output = own.model(x)
                yield output, y

    def _test_batches(self, data: Samples) -> Iterable[tuple[Tensor, Tensor]]:
        """A run tests on the same samples in each round, so a small set is scaled only once."""
        if self._tested and self._tested[0] is data:
            return self._tested[1]
        size = max(self.settings.batch_size, data.block_rows // 16)
        batches = self._feed.batches(data, size, self._least_batch)
        if len(data) > _KEPT_TEST_BLOCKS * data.block_rows or self._traits.changes_input:
            return batches
        self._tested = data, list(batches)
        return self._tested[1]

    def _training_stream(self, rule: LocalRule, context: Context, draw: Draw) -> TorchStream | None:
        """A user's rule or loss may draw too. Its seed leaves the order of the batches as it is."""
        if not self._traits.draws_at_random:
            if is_built_in(rule) and self.settings.loss in BUILT_IN_LOSSES:
                return None
            draw = generator(self._seed, "rule", context.device, context.round)
        return TorchStream(int(draw.integers(2**63)), self._device)

    @contextmanager
    def _copy(self, weights: Array, *, is_shared: bool = True) -> Iterator[WorkingCopy]:
        """A copy of the model with these weights. Copies are used again, as making one is slow."""
        torch.get_num_threads()  # until it is asked, a new thread's matrix products use every core
        is_shared = is_shared and self._traits.is_reusable
        try:
            own = (self._spare if is_shared else []).pop()
        except IndexError:
            model = self._blueprint.copy().to(self._device)
            own = WorkingCopy(model, self.packing, keeps_tensors=is_shared and self._is_built_in)
        own.write(weights)
        yield own
        if is_shared:
            self._spare.append(own)


class _OnePass(Iterator[tuple[Tensor, Tensor]]):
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
