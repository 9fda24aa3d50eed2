"""SCAFFOLD (Karimireddy et al. 2020), with their option II for the control variates."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from mecfl.client.local import Context, LocalRule

if TYPE_CHECKING:  # `mecfl plan` reads the shapes, and needs no torch for that
    from torch import Tensor, nn

__all__ = ["Scaffold"]


class Scaffold(LocalRule):
    """A step is w -= lr (g - c_i + c), which corrects a device's drift. It has no fields.

    The device's c_i is its `context.state`, and their mean c is `context.received`. The reply is
    the change of c_i, which after K steps from x is (x - w) / (K lr) - c.
    """

    follows: ClassVar[tuple[str, ...]] = ("weight_decay", "prox_mu")
    compresses_reply: ClassVar[bool] = True

    def train(
        self, model: "nn.Module", batches: Iterator[tuple["Tensor", "Tensor"]], context: Context
    ) -> None:
        weights = {name: w for name, w in model.named_parameters() if w.requires_grad}
        start = {name: w.detach().clone() for name, w in weights.items()}
        c = {name: w.new_tensor(context.received[name]) for name, w in start.items()}
        c_i = {name: w.new_tensor(context.state.get(name, 0.0)) for name, w in start.items()}
        decay, mu = context.settings.weight_decay, context.settings.prox_mu
        correction = {name: c[name] - c_i[name] for name in weights}
        steps = 0
        for x, y in batches:
            model.zero_grad()
            context.loss.backward(model, x, y)
            for name, parameter in weights.items():
                w = parameter.detach()
                direction = correction[name]
                if decay or mu:
                    direction = direction + decay * w + mu * (w - start[name])
                if parameter.grad is not None:
                    direction = direction + parameter.grad
                w.sub_(direction, alpha=context.lr)
            steps += 1
        for name, w in weights.items():
            context.reply[name] = (start[name] - w.detach()) / (steps * context.lr) - c[name]

    def reply_shapes(self, weights: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
        return weights

    def received_shapes(self, weights: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
        return weights

    def sent(self, context: Context) -> None:
        """Adding the change as it was compressed keeps c the mean of all c_i."""
        for name, change in context.reply.items():
            context.state[name] = context.state.get(name, 0.0) + change

    def respond(
        self, replies: list[dict[str, Any]], members: int, state: dict[str, Any]
    ) -> dict[str, Any]:
        """`state` has the sum of all c_i, so that c stays their mean when a device joins."""
        for reply in replies:
            for name, change in reply.items():
                state[name] = state.get(name, 0.0) + change
        return {name: total / members for name, total in state.items()}
