"""A model's scores on samples, and its answers to them."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._array import Array
from .._data.dataset import Samples
from .._data.logs.windows import Windows
from .packed_model import PackedModel
from .seeding import TorchStream
from .tasks.classification import Classification

_KEPT_TEST_BLOCKS = 8  # of 4 MiB, and four times that as floats
_MOST_OUTPUTS = 2**22  # of one batch, which matters with thousands of classes


class Evaluator:
    def __init__(self, model: PackedModel, batch_size: int = 32) -> None:
        self._model = model
        self._batch_size = batch_size
        self._kept = deque[tuple[Samples, list[tuple[Tensor, Tensor]]]](maxlen=2)  # test and check

    def evaluate(self, weights: Array, data: Samples) -> dict[str, Any]:
        """The mean `loss`, and the task's scores."""
        task = self._model.testing_task
        # One array, since a small one for each batch keeps glibc from reusing the outputs' memory.
        answers = np.empty(len(data), float if self._model.spec.target else np.int64)
        loss, done = 0.0, 0
        for output, y in self._outputs(weights, data):
            loss += task.loss(output, y).item() * len(y)
            answers[done : done + len(y)] = task.answers(output).cpu().numpy()
            done += len(y)
        labels = data.y
        scores = task.summary(labels, _from_last(data, answers))
        if isinstance(data, Windows) and data.window.horizon:
            scores |= task.repeating(labels, data.last_labels())
        return {"loss": loss / len(data)} | scores

    def checked(self, weights: Array, test: Samples, check: Samples | None) -> dict[str, Any]:
        """The scores on `test`, with a forecast's errors and the last value's on `check`."""
        scores = self.evaluate(weights, test)
        if check is not None:
            own = self.evaluate(weights, check)
            scores |= {f"check_{name}": own[name] for name in ("mae", "last_value_mae")}
        return scores

    def predict(self, weights: Array, data: Samples) -> Iterator[tuple[Any, ...]]:
        """Each sample's number, or its class and the probability that the model gives it."""
        if self._model.spec.target:
            yield from zip(self.exported(weights, data).tolist())
            return
        task = self._model.testing_task
        assert isinstance(task, Classification)
        for output, _ in self._outputs(weights, data):
            yield from task.predictions(output)

    def exported(self, weights: Array, data: Samples) -> Array:
        """What an exported model must give: each class's probability, or the value."""
        outputs = [
            self._model.testing_task.exported(output) for output, _ in self._outputs(weights, data)
        ]
        return _from_last(data, torch.cat(outputs).cpu().numpy())

    def _outputs(self, weights: Array, data: Samples) -> Iterator[tuple[Any, Tensor]]:
        # Some models draw in tests too.
        model = self._model
        stream = TorchStream(0, model.device) if model.traits.draws_at_random else nullcontext()
        with model.working_copy(weights) as own:
            own.set_mode("eval")
            for x, y in self._test_batches(data):
                with stream, torch.no_grad():
                    output = own.model(x)
                yield output, y

    def _test_batches(self, data: Samples) -> Iterable[tuple[Tensor, Tensor]]:
        """A run tests on the same samples in each round, so a small set is scaled only once."""
        for samples, kept in self._kept:
            if samples is data:
                return kept
        outputs = self._model.testing_task.outputs
        size = max(self._batch_size, min(data.block_rows // 16, _MOST_OUTPUTS // outputs))
        batches = self._model.feed.batches(data, size, self._model.least_batch(self._batch_size))
        if len(data) > _KEPT_TEST_BLOCKS * data.block_rows or self._model.traits.changes_input:
            return batches
        self._kept.append((data, kept := list(batches)))
        return kept


def _from_last(data: Samples, answers: Array) -> Array:
    return answers + data.last_values if isinstance(data, Windows) and data.change else answers
