"""Training and evaluation, the same on devices and on the edge.

Weights travel as one float32 vector that holds the whole `state_dict`, buffers included.
"""

import copy
import hashlib
import io
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from .._array import Array
from .._data.dataset import CLIP, Dataset, Spec
from .._errors import InputError
from .._pacing import Pacer
from .._settings.schema import ModelConfig, TrainConfig
from .models import build_model, check_size
from .sgd import LOSSES, stepper

# A sum's last bit depends on how many threads share it, and a seed must give one result.
torch.set_num_threads(1)

_TORCH_GENERATOR = threading.Lock()
# With BatchNorm, a ResNet's gradient on two small images is thousands of times that on 32.
_LEAST_NORMED_BATCH = 8


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Torch has one generator for all threads, so they take turns with it."""
    with _TORCH_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def torch_device(name: str, setting: str) -> str:
    try:
        torch.zeros(1, device=name).item()
    except Exception:  # torch has a different error for each kind of missing device
        raise InputError(f"{setting}={name}: torch has no such device here; use cpu") from None
    return name


class Learner:
    """A model's architecture and how it is trained. Threads can share one."""

    def __init__(
        self, model: ModelConfig, train: TrainConfig, spec: Spec, seed: int, device: str = "cpu"
    ) -> None:
        self._device = device
        self._is_bytes = spec.dtype == "uint8" and spec.mean == (0,) and spec.scale == (255,)
        self._train = train
        self._loss = LOSSES[train.loss]
        per_entry = (-1, *[1] * (len(spec.shape) - 1))
        self._mean = torch.tensor(spec.mean, device=device).reshape(per_entry)
        self._scale = torch.tensor(spec.scale, device=device).reshape(per_entry)
        with _seeded(seed):
            self._template = build_model(model, spec.shape, len(spec.classes))
            self._draws_at_random = _probe(self._template, spec)
        least = _LEAST_NORMED_BATCH if _batch_norms(self._template) else 2
        self._least_batch = min(least, train.batch_size)
        state = self._template.state_dict()
        check_size(sum(tensor.numel() for tensor in state.values()))
        self.initial_weights = _flatten(self._template)
        shapes = [(name, tuple(tensor.shape)) for name, tensor in state.items()]
        self.layout = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]

    def fit(
        self,
        weights: Array,
        data: Dataset,
        draw: np.random.Generator,
        after_batch: Pacer = lambda done: None,
        rate: Callable[[float], float] = lambda done: 1.0,
    ) -> Array:
        """Mini-batch SGD from `weights`. Both functions are told what part of the work is done.

        `rate` gives a factor on the learning rate.
        """
        if not len(data):
            return weights
        model = self._load(weights).to(self._device).train()
        if len(data) < self._least_batch or self._train.batch_size == 1:
            for layer in _batch_norms(model):
                layer.eval()
        step = stepper(model, self._train.loss)
        done, total = 0, len(data) * self._train.epochs
        with _seeded(int(draw.integers(2**63))) if self._draws_at_random else nullcontext():
            for _ in range(self._train.epochs):
                for x, y in self._batches(data.subset(draw.permutation(len(data)))):
                    size = y.shape[0]
                    step(x, y, self._train.lr * rate((done + size / 2) / total))
                    done += size
                    after_batch(done / total)
        return _flatten(model)

    @torch.no_grad()
    def evaluate(self, weights: Array, data: Dataset) -> tuple[float, float]:
        """Mean loss, and accuracy from 0 to 1."""
        model = self._load(weights).to(self._device).eval()
        loss, correct = 0.0, 0
        with _seeded(0) if self._draws_at_random else nullcontext():  # some draw in tests too
            for x, y in self._batches(data, max(self._train.batch_size, data.block_rows // 16)):
                scores = model(x)
                loss += self._loss(scores, y).item() * len(y)
                correct += int((scores.argmax(1) == y).sum())
        return loss / len(data), correct / len(data)

    def seconds_per_sample(self, data: Dataset, seconds: float) -> float:
        """Measure one epoch's speed on this machine, over about that long."""
        draw, trained = np.random.default_rng(0), 0
        some = data.subset(slice(8 * self._train.batch_size))
        self.fit(self.initial_weights, data.subset(slice(2)), draw)  # the first step sets things up
        started = time.monotonic()
        while (spent_s := time.monotonic() - started) < seconds or not trained:
            self.fit(self.initial_weights, some, draw)
            trained += len(some) * self._train.epochs
        return spent_s / trained

    def save(self, weights: Array) -> bytes:
        """The content of model.pt."""
        file = io.BytesIO()
        torch.save(self._load(weights).state_dict(), file)
        return file.getvalue()

    def restore(self, saved: bytes) -> Array:
        model = copy.deepcopy(self._template)
        model.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
        return _flatten(model)

    def _batches(self, data: Dataset, size: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Scaled batches. A last one that is too small joins the one before it."""
        size = size or self._train.batch_size
        block = size * max(1, data.block_rows // 16 // size)  # small enough for the CPU's cache
        start = 0
        while start < len(data):
            end = len(data) if len(data) - start < block + self._least_batch else start + block
            features, labels = data.take(slice(start, end))
            x = torch.from_numpy(features).to(self._device).float()
            if self._is_bytes:  # the same, in one pass and not three
                x.div_(self._scale)
            else:
                x.sub_(self._mean).div_(self._scale).clamp_(-CLIP, CLIP)
            y = torch.from_numpy(labels.astype(np.int64)).to(self._device)
            cuts = list(range(size, len(y) - self._least_batch + 1, size))
            yield from zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True)
            start = end

    def _load(self, weights: Array) -> nn.Module:
        model = copy.deepcopy(self._template)
        tensors = model.state_dict().values()
        parts = torch.tensor(weights).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            values = part.view(tensor.shape)
            tensor.copy_(values if tensor.is_floating_point() else values.round())
        return model


def _flatten(model: nn.Module) -> Array:
    parts = [tensor.flatten().float() for tensor in model.state_dict().values()]
    return torch.cat(parts).cpu().numpy()


def _batch_norms(model: nn.Module) -> list[nn.Module]:
    kind = nn.modules.batchnorm._BatchNorm
    return [layer for layer in model.modules() if isinstance(layer, kind)]


@torch.no_grad()
def _probe(model: nn.Module, spec: Spec) -> bool:
    """Check that the model fits the data, and tell whether it draws numbers, as dropout does."""
    x = torch.linspace(0, 1, 2 * math.prod(spec.shape)).reshape(2, *spec.shape)
    try:
        scores = model.eval()(x)  # this also gives lazy layers their weights
        before = torch.get_rng_state()
        copy.deepcopy(model).train()(x)
    except Exception as error:  # a user's module can fail in any way
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"the model cannot take samples of the shape {spec.shape}: {cause}"
        ) from None
    if not isinstance(scores, Tensor) or scores.shape != (2, len(spec.classes)):
        got = tuple(scores.shape[1:]) if isinstance(scores, Tensor) else type(scores).__name__
        raise InputError(
            f"the model gives {got} for a sample, but the data has {len(spec.classes)} classes"
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("the model has no weights to train")
    return not torch.equal(before, torch.get_rng_state())
