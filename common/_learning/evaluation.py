"""A model's scores on samples, and its answers to them."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._array import Array
from .._data.dataset import Samples
from .._data.logs.windows import Windows
from .packed_model import PackedModel
from .seeding import TorchStream

_KEPT_TEST_BLOCKS = 8  # of 4 MiB, and four times that as floats


class Evaluator:
    def __init__(self, model: PackedModel, batch_size: int = 32) -> None:
        self._model = model
        self._batch_size = batch_size
        self._tested: tuple[Samples, list[tuple[Tensor, Tensor]]] | None = None

    def evaluate(self, weights: Array, data: Samples) -> dict[str, Any]:
        """The mean `loss`, and the task's scores."""
        task = self._model.testing_task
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
            yield from self._model.testing_task.predictions(output)

    def exported(self, weights: Array, data: Samples) -> Array:
        """What an exported model must give: each class's probability, or the value."""
        outputs = [
            self._model.testing_task.exported(output) for output, _ in self._outputs(weights, data)
        ]
        return torch.cat(outputs).cpu().numpy()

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
        if self._tested and self._tested[0] is data:
            return self._tested[1]
        size = max(self._batch_size, data.block_rows // 16)
        batches = self._model.feed.batches(data, size, self._model.least_batch(self._batch_size))
        if len(data) > _KEPT_TEST_BLOCKS * data.block_rows or self._model.traits.changes_input:
            return batches
        self._tested = data, list(batches)
        return self._tested[1]
