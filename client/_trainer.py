"""A device's learning: it trains the global model by its local rule, and encodes the update."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import torch

from ..common._array import Array
from ..common._data.dataset import Samples
from ..common._learning.rule import Context, Sgd
from ..common._parts import call, wrong
from ..common._protocol.messages import FOR_RULE, WEIGHTS, Instruction
from ..common._seeds import Draw, LazyGenerator, generator
from . import _rule_state as rule_state
from ._data import DeviceData
from ._memory import Memory
from ._model import DeviceModel
from ._privacy_budget import Budget
from ._stores import Store


class Trainer:
    def __init__(
        self, model: DeviceModel, name: str, data: DeviceData, store: Store, budget: Budget | None
    ) -> None:
        self._model = model
        self._name = name
        self._data = data.samples
        self._usable = data.usable
        self._budget = budget
        self._store = store
        self._shuffled = lru_cache(maxsize=1)(self._shuffle)

    def train(
        self,
        instruction: Instruction,
        weights: Array,
        given: Mapping[str, bytes],
        leaving: Array,
        samples: int,
        after_batch: Callable[[float], None],
        memory: Memory,
    ) -> tuple[dict[str, bytes], float | None]:
        """Train on that many `samples`. Gives the reply's bytes, and the loss if it is wanted."""
        model, round_ = self._model, instruction.round
        draw = LazyGenerator(model.job.seed, "train", self._name, round_)
        context = self._context(instruction, given)
        losses: list[torch.Tensor] | None = None
        if self._budget:
            samples = min(samples, self._budget.paid_samples)  # it may have decided anew since
            trained = model.private_learner.fit(
                weights, self._data, self._usable, samples, self._budget.mechanism(draw),
                after_batch, rule=model.rule, context=context,
            )  # fmt: skip
        else:
            data, order = self._samples(instruction, leaving, samples)
            losses = [] if model.job.reports_loss else None
            trained = model.learner.fit(
                weights, data, draw, after_batch,
                rule=model.rule, context=context, order=order, losses=losses,
            )  # fmt: skip
        codec = model.codec.with_bits(instruction.terms.get("bits", np.nan))
        update, residual = codec.encode(trained, weights, memory.residual(round_), draw)
        if residual is not None:
            memory.keep_residual(round_, residual)
        reply, state = self._rule_reply(context, draw, has_trained=samples > 0)
        reply |= self._store.keep_learning(instruction, state, memory)
        return {WEIGHTS: update} | reply, _root_mean_square(losses)

    def _samples(
        self, instruction: Instruction, leaving: Array, count: int
    ) -> tuple[Samples, Array | None]:
        """What it keeps. With `train.steps`, all its samples, and which of them come next."""
        job, size = self._model.job, len(self._data)
        if job.train.steps:
            # It goes on where it stopped in its shuffled samples, and reshuffles at their end.
            first, offset = divmod(instruction.processed, size)
            epochs = range(first, first + (offset + max(count - 1, 0)) // size + 1)
            return self._data, np.concatenate(list(map(self._shuffled, epochs)))[offset:][:count]
        kept = np.delete(np.arange(size), leaving)
        if count < len(kept):
            skipping = generator(job.seed, "skip", self._name, instruction.round)
            kept = skipping.permutation(kept)[len(kept) - count :]
        return self._data.subset(kept), None

    def _shuffle(self, epoch: int) -> Array:
        draw = generator(self._model.job.seed, "order", self._name, epoch)
        return draw.permutation(len(self._data))

    def _context(self, instruction: Instruction, given: Mapping[str, bytes]) -> Context:
        state = self._store.rule_state(instruction, given)
        received = self._model.rule_messages.received.decode(given.get(FOR_RULE, b""))
        return Context(self._name, instruction.round, state, received)

    def _rule_reply(
        self, context: Context, draw: Draw, has_trained: bool
    ) -> tuple[dict[str, bytes], bytes | None]:
        """What the rule sends, and its state if that has changed."""
        rule, message = self._model.rule, self._model.rule_messages.reply
        if type(rule) is Sgd:  # it sends and keeps nothing
            return {}, None
        if not has_trained:
            return {FOR_RULE: message.blank()}, None
        content = message.encode(context.reply, rule.train, draw)
        context.reply = message.decode(content)
        call(rule.sent, context)
        try:
            return {FOR_RULE: content}, rule_state.encode(context.state)
        except ValueError as error:
            raise wrong(rule.train, str(error)) from None


def _root_mean_square(losses: list[torch.Tensor] | None) -> float | None:
    if not losses:
        return None
    loss = torch.cat(losses).cpu().double().square().mean().sqrt().item()
    return loss if loss < 1e30 else None
