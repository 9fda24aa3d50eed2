"""Training and evaluation, the same on devices and on the edge."""

import copy
import hashlib
import io
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from .._array import Array
from .._data.dataset import Dataset
from .._data.spec import Spec
from .._errors import InputError
from .._pacing import Pacer
from .._seeds import Draw
from .._settings.schema import ModelConfig, TrainConfig
from .feed import Feed, class_scores
from .models import check_size
from .probe import build_and_probe
from .seeding import seeded
from .sgd import LOSSES, stepper
from .weights import Packing, WorkingCopy, assign, batch_norms
from .work import relative_work

# With BatchNorm, a ResNet's gradient on two small images is thousands of times that on 32.
_LEAST_NORMED_BATCH = 8
_KEPT_TEST_BLOCKS = 8  # of 4 MiB, and four times that as floats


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
        self._train = train
        self._spec = spec
        self._tested: tuple[Dataset, list[tuple[Tensor, Tensor]]] | None = None
        self._classes = len(spec.classes)
        self._feed = Feed(spec, device)
        self._template, self._traits = build_and_probe(model, spec, seed)
        least = _LEAST_NORMED_BATCH if batch_norms(self._template) else 2
        self._least_batch = min(least, train.batch_size)
        check_size(sum(tensor.numel() for tensor in self._template.state_dict().values()))
        self.packing = Packing(self._template, self._traits.changing)
        self._take_stock()

    def fit(
        self,
        weights: Array,
        data: Dataset,
        draw: Draw,
        after_batch: Pacer = lambda done: None,
        rate: Callable[[float], float] = lambda done: 1.0,
        *,
        round_: int = 1,
        order: Array | None = None,
        losses: list[Tensor] | None = None,
    ) -> Array:
        """Train from `weights`, for the shuffled epochs or else on the positions in `order`.

        Both functions are told what part of the work is done, and `rate` gives a factor on the
        learning rate. `losses`, if given, collects each sample's loss.
        """
        train = self._train
        if not (total := len(data) * train.epochs if order is None else len(order)):
            return weights
        size, least = train.batch_size, self._least_batch
        if order is not None:  # it may repeat samples, but no batch should
            size, least = min(size, len(data)), min(least, len(data))
        keeps_statistics = min(len(data), total) < self._least_batch or train.batch_size == 1
        with self._copy(weights) as own:
            own.set_mode("frozen statistics" if keeps_statistics else "train")
            step = stepper(own.model, own.parameters, train, self._classes, losses)
            lr, done = train.lr * train.lr_decay ** (round_ - 1), 0
            with self._seeded(lambda: int(draw.integers(2**63))):
                for _ in range(train.epochs if order is None else 1):
                    positions = draw.permutation(len(data)) if order is None else order
                    for x, y in self._feed.batches(data, size, least, positions):
                        count = y.shape[0]
                        step(x, y, lr * rate((done + count / 2) / total))
                        done += count
                        after_batch(done / total)
            return own.read()

    def evaluate(self, weights: Array, data: Dataset) -> tuple[float, Array]:
        """The mean loss, and the class that the model gives each sample."""
        loss, guesses = 0.0, []
        for scores, y in self._scores(weights, self._test_batches(data)):
            loss += LOSSES[self._train.loss](scores, y).item() * len(y)
            guesses.append(scores.argmax(1))
        return loss / len(data), torch.cat(guesses).cpu().numpy()

    def predict(self, weights: Array, data: Dataset) -> Iterator[tuple[int, float]]:
        """Each sample's class, and the probability that the model gives it."""
        for scores, _ in self._scores(weights, self._test_batches(data)):
            chances = scores.softmax(1).amax(1)
            yield from zip(scores.argmax(1).tolist(), chances.tolist(), strict=True)

    def seconds_per_sample(self, data: Dataset, seconds: float) -> float:
        """Measure one epoch's speed on this machine, over about that long."""
        draw, trained = np.random.default_rng(0), 0
        some = data.subset(slice(8 * self._train.batch_size))
        self.fit(self.initial_weights, data.subset(slice(2)), draw)  # the first step sets things up
        started = time.perf_counter()
        while (spent_s := time.perf_counter() - started) < seconds or not trained:
            self.fit(self.initial_weights, some, draw)
            trained += len(some) * self._train.epochs
        return spent_s / trained

    def work(self) -> float:
        return relative_work(self._template, self._spec)

    def save(self, weights: Array) -> bytes:
        """The content of model.pt: the whole `state_dict`."""
        torch.save(self.module(weights).state_dict(), file := io.BytesIO())
        return file.getvalue()

    def module(self, weights: Array) -> nn.Module:
        own = self._new_copy("cpu")
        own.write(weights)
        return own.model

    def start_from(self, state: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        """Take the tensors that fit by name and shape. Gives their names, and the other names."""
        own = self._template.state_dict()
        fitting = {n: state[n] for n in own if n in state and state[n].shape == own[n].shape}
        assign(self._template, fitting)
        self._take_stock()
        return list(fitting), [name for name in own if name not in fitting]

    def frozen_bytes(self) -> bytes:
        return self.packing.frozen_bytes(self._template)

    def load_frozen(self, content: bytes) -> None:
        self.packing.load_frozen(self._template, content)
        self._take_stock()

    def _take_stock(self) -> None:
        self.initial_weights = WorkingCopy(self._template, self.packing).read()
        self.frozen_digest = hashlib.sha256(self.frozen_bytes()).hexdigest()
        self._spare: list[WorkingCopy] = []

    def _scores(
        self, weights: Array, batches: Iterable[tuple[Tensor, Tensor]]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        with self._copy(weights) as own, self._seeded(lambda: 0):  # some draw in tests too
            own.set_mode("eval")
            for x, y in batches:
                with torch.no_grad():
                    scores = class_scores(own.model(x), self._classes)
                yield scores, y

    def _test_batches(self, data: Dataset) -> Iterable[tuple[Tensor, Tensor]]:
        """A run tests on the same samples in each round, so a small set is scaled only once."""
        if self._tested and self._tested[0] is data:
            return self._tested[1]
        size = max(self._train.batch_size, data.block_rows // 16)
        batches = self._feed.batches(data, size, self._least_batch)
        if len(data) > _KEPT_TEST_BLOCKS * data.block_rows or self._traits.changes_input:
            return batches
        self._tested = data, list(batches)
        return self._tested[1]

    def _seeded(self, seed: Callable[[], int]) -> AbstractContextManager[None]:
        return seeded(seed()) if self._traits.draws_at_random else nullcontext()

    @contextmanager
    def _copy(self, weights: Array) -> Iterator[WorkingCopy]:
        """A copy of the model with these weights. Copies are used again, as making one is slow."""
        torch.get_num_threads()  # until it is asked, a new thread's matrix products use every core
        try:
            own = self._spare.pop()
        except IndexError:
            own = self._new_copy(self._device)
        own.write(weights)
        yield own
        if self._traits.is_reusable:
            self._spare.append(own)

    def _new_copy(self, device: str) -> WorkingCopy:
        model = copy.deepcopy(self._template).to(device)
        return WorkingCopy(model, self.packing, self._traits.is_reusable)
