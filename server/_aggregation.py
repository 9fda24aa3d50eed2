"""From the round's models to the next global model: equation 9, then the server's optimiser."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from ..common._array import Array
from ..common._errors import DivergedError
from ..common._learning.compression import is_sound
from ..common._parts import call, wrong
from ._state import KEPT, prefixed, under
from .aggregation import Aggregation
from .aggregation._base import Senders
from .aggregation.mean import Mean

_BLOCK = 2**18


class GlobalModel:
    """Devices train from `weights`. `averaged` is tested and saved, and differs only with `ema`."""

    def __init__(self, aggregation: Aggregation, weights: Array, trainable: Array | slice) -> None:
        self.weights = self.averaged = weights
        self.kept: Array | None = None  # if set, it is saved and delivered in its place
        self._aggregation = aggregation
        self._trainable = trainable
        self._state: dict[str, Any] = {}

    def aggregate(
        self,
        round_: int,
        models: Iterable[Array],
        samples: Array,
        edge: Array,
        edge_part: float,
        edge_boost: float,
        senders: Senders | None = None,
    ) -> None:
        """The edge's model is `edge_part` of the mean, or adds `edge_boost` times its change."""
        if len(samples) or edge_part:
            new = self._stepped(self._combined(models, samples, edge, edge_part, senders), round_)
        elif edge_boost:
            new = self.weights.copy()
        else:
            return
        if edge_boost:
            new[self._trainable] += edge_boost * (edge - self.weights)[self._trainable]
        if not is_sound(new):
            raise DivergedError("lower train.lr or aggregation.lr")
        self.weights = new.astype(np.float32)

    def update_average(self, round_: int) -> None:
        """After a round that has changed `weights`."""
        part = max(1 - self._aggregation.ema, 1 / round_)
        if part == 1:
            self.averaged = self.weights
        else:
            self.averaged = self.averaged + part * (self.weights - self.averaged)

    def arrays(self) -> dict[str, Array]:
        """For the checkpoint."""
        ahead = {"ahead": self.weights} if self._aggregation.ema else {}
        return {"weights": self.averaged} | ahead | prefixed("aggregation", self._state)

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self.averaged = arrays.get("weights", self.averaged)
        self.weights = arrays.get("ahead", self.averaged)
        self.kept = arrays.get(KEPT)
        self._state = under("aggregation", arrays)

    def _combined(
        self,
        models: Iterable[Array],
        samples: Array,
        edge: Array,
        edge_part: float,
        senders: Senders | None,
    ) -> Array:
        """The plain mean is taken without a matrix of all changes, which takes much memory."""
        aggregation = self._aggregation
        is_robust = aggregation.combine in ("median", "trimmed_mean")
        if len(samples) and (is_robust or type(aggregation).merge is not Aggregation.merge):
            merged = self._merged(list(models), samples / samples.sum(), senders)
            models, samples = [merged], np.ones(1)
        return average(
            chain([edge], models), [edge_part, *samples * (1 - edge_part) / (samples.sum() or 1)]
        )

    def _merged(self, models: Sequence[Array], shares: Array, senders: Senders | None) -> Array:
        """Running statistics, such as BatchNorm's, follow `combine` and never a user's `merge`."""
        changes = np.subtract(models, self.weights, dtype=float)
        is_statistic = np.ones(len(self.weights), dtype=bool)
        is_statistic[self._trainable] = False
        change = np.empty(len(self.weights))
        change[is_statistic] = Aggregation.merge(
            self._aggregation, changes[:, is_statistic], shares, {}
        )
        merge = self._aggregation.merge
        is_own = type(self._aggregation).merge is not Aggregation.merge
        named = {"senders": senders} if is_own and self._aggregation.needs_senders else {}
        change[self._trainable] = self._asked(merge, changes[:, self._trainable], shares, **named)
        return self.weights + change

    def _stepped(self, mean: Array, round_: int) -> Array:
        """The optimiser's model. Running statistics take the mean."""
        optimiser, trainable = self._aggregation, self._trainable
        rate = optimiser.lr / (1 + optimiser.lr_decay * round_)
        if type(optimiser) is Mean and rate == 1:
            return mean
        change = mean[trainable] - self.weights[trainable]
        # Written as a correction of the mean, so that the plain mean comes out exactly.
        step = rate * self._asked(optimiser.direction, change.copy())
        mean[trainable] += np.subtract(step, change, out=change)
        return mean

    def _asked(
        self, method: Callable[..., Array], changes: Array, *others: Array, **named: Any
    ) -> Array:
        answer = np.asarray(call(method, changes, *others, self._state, **named))
        if answer.shape != changes.shape[-1:] or answer.dtype.kind not in "biuf":
            raise wrong(method, f"it must return numbers of the shape {changes.shape[-1:]}")
        return answer


def average(models: Iterable[Array], parts: Sequence[float]) -> Array:
    """Equation 9: the sum of each model times its part, in float64 and in the order given."""
    total, remaining = np.zeros(0), iter(models)
    for part in parts:
        model = next(remaining)
        total = total if len(total) else np.zeros(len(model))
        for start in range(0, len(model), _BLOCK) if part else ():
            total[start : start + _BLOCK] += model[start : start + _BLOCK] * np.float64(part)
        del model  # before the next is read
    return total
