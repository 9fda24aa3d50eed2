"""A device's learning: it trains the global model by its local rule, and encodes the update."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import torch

from ..common._array import Array
from ..common._data.dataset import Samples
from ..common._learning.rule import Context, Sgd
from ..common._parts import call, wrong
from ..common._protocol.messages import FOR_RULE, RULE_STATE, WEIGHTS, Instruction
from ..common._seeds import Draw, LazyGenerator, generator
from . import _rule_state as rule_state
from ._data import DeviceData
from ._declining import Reason, declining
from ._inputs import DeviceInputs
from ._memory import Memory
from ._privacy.budget import Budget


class Trainer:
    def __init__(
        self, inputs: DeviceInputs, name: str, data: DeviceData, budget: Budget | None
    ) -> None:
        self._inputs = inputs
        self._name = name
        self._data = data.samples
        self._usable = data.usable
        self._budget = budget
        self._on_disk = rule_state.DiskStates(inputs.job.run_id, name) if inputs.owner else None
        self._shuffled = lru_cache(maxsize=1)(self._shuffle)
        if budget and inputs.owner and inputs.job.workload.devices_train:
            with declining(Reason.OTHER_MODEL):
                inputs.private_learner.check_takes(data.samples)  # a private step raises no error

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
        inputs, round_ = self._inputs, instruction.round
        draw = LazyGenerator(inputs.job.seed, "train", self._name, round_)
        context = self._context(instruction, given)
        losses: list[torch.Tensor] | None = None
        if self._budget:
            samples = min(samples, self._budget.paid_samples)  # it may have decided anew since
            trained = inputs.private_learner.fit(
                weights, self._data, self._usable, samples, self._budget.mechanism(draw),
                after_batch, rule=inputs.rule, context=context,
            )  # fmt: skip
        else:
            data, order = self._samples(instruction, leaving, samples)
            losses = [] if inputs.job.reports_loss else None
            trained = inputs.learner.fit(
                weights, data, draw, after_batch,
                rule=inputs.rule, context=context, order=order, losses=losses,
            )  # fmt: skip
        update, residual = inputs.codec.encode(trained, weights, memory.residual(round_), draw)
        if residual is not None:
            memory.keep_residual(round_, residual)
        reply = self._rule_reply(instruction, context, draw, has_trained=samples > 0)
        return {WEIGHTS: update} | reply, _root_mean_square(losses)

    def _samples(
        self, instruction: Instruction, leaving: Array, count: int
    ) -> tuple[Samples, Array | None]:
        """What it keeps. With `train.steps`, all its samples, and which of them come next."""
        job, size = self._inputs.job, len(self._data)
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
        draw = generator(self._inputs.job.seed, "order", self._name, epoch)
        return draw.permutation(len(self._data))

    def _context(self, instruction: Instruction, given: Mapping[str, bytes]) -> Context:
        if self._on_disk:
            state = self._on_disk.load(instruction.accepted_round)
        else:
            state = rule_state.decode(given.get(RULE_STATE))
        received = self._inputs.rule_messages.received.decode(given.get(FOR_RULE, b""))
        return Context(self._name, instruction.round, state, received)

    def _rule_reply(
        self, instruction: Instruction, context: Context, draw: Draw, has_trained: bool
    ) -> dict[str, bytes]:
        rule, message = self._inputs.rule, self._inputs.rule_messages.reply
        if type(rule) is Sgd:  # it sends and keeps nothing
            return {}
        if not has_trained:
            return {FOR_RULE: message.blank()}
        content = message.encode(context.reply, rule.train, draw)
        context.reply = message.decode(content)
        call(rule.sent, context)
        try:
            state = rule_state.encode(context.state)
        except ValueError as error:
            raise wrong(rule.train, str(error)) from None
        if self._on_disk:
            self._on_disk.save(instruction.round, instruction.accepted_round, state)
            return {FOR_RULE: content}
        return {FOR_RULE: content, RULE_STATE: state}


def _root_mean_square(losses: list[torch.Tensor] | None) -> float | None:
    if not losses:
        return None
    loss = torch.cat(losses).cpu().double().square().mean().sqrt().item()
    return loss if loss < 1e30 else None
