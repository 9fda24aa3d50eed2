"""What travels in a round: the global model, the devices' updates, and a local rule's parts."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..common._array import Array
from ..common._learning.compression import Codec, is_sound
from ..common._learning.downloads import ChangeCodec
from ..common._learning.rule import LocalRule
from ..common._learning.rule_messages import RuleMessages
from ..common._learning.weights import Packing
from ..common._parts import call, wrong
from ..common._protocol.messages import CHANGES, FOR_RULE, WEIGHTS, as_bytes
from ..common._settings.learning import CompressionConfig
from ._state import as_array, prefixed, under

NOT_FINITE = "its weights have NaN or infinite values, or some above 1e8"
_MOST_KEPT_BYTES = 2**20


class LocalModel(NamedTuple):
    """What a device has trained."""

    weights: Callable[[], Array]  # a large model is decoded anew each time, to save memory
    rule_reply: dict[str, Any]
    raw: Mapping[str, bytes]  # as it came


class Traffic:
    """`known` is the model that devices train from. Unless changes are sent, it is the server's."""

    def __init__(self, packing: Packing, compression: CompressionConfig, rule: LocalRule) -> None:
        tensors, bits = (packing.sizes, packing.is_trainable), compression.download_bits
        self.codec = Codec(compression, *tensors)
        self._change_codec = ChangeCodec(bits, *tensors) if bits else None
        self.known = self._change_codec.zeros if self._change_codec else np.zeros(0)
        self._latest = 0
        self._changes: dict[int, bytes] = {}  # the latest, as long as they are less than the model
        self._rule = rule
        self._rule_messages = RuleMessages(rule, packing.trainable, compression)
        self._rule_state: dict[str, Any] = {}
        self._for_rule = self._rule_messages.received.blank()

    def publish(self, weights: Array, number: int) -> None:
        self._latest = number
        if (codec := self._change_codec) is None:
            self.known = weights
            return
        self._changes[number] = change = codec.encode(weights, self.known, number)
        self.known = codec.decode(change, self.known, range(number, number + 1))
        while sum(map(len, self._changes.values())) >= weights.nbytes:
            del self._changes[min(self._changes)]

    def download(self, last_change: int | None) -> dict[str, bytes]:
        """What brings a device up to date, by name. None asks for the whole model."""
        for_rule = {FOR_RULE: self._for_rule} if self._for_rule else {}
        if last_change is None or last_change + 1 not in self._changes:
            return {WEIGHTS: as_bytes(self.known)} | for_rule
        missed = range(last_change + 1, self._latest + 1)
        return {CHANGES: b"".join(self._changes[number] for number in missed)} | for_rule

    def decode(self, raw: Mapping[str, bytes], bits: float = np.nan) -> LocalModel:
        """Raises ValueError for an update that cannot be used."""
        message, reply = self._rule_messages.reply, raw.get(FOR_RULE, b"")
        codec, known = self.codec.with_bits(bits), self.known
        weights = codec.decode(raw.get(WEIGHTS, b""), known)
        model = LocalModel(lambda: codec.decode(raw[WEIGHTS], known), message.decode(reply), raw)
        if not (is_sound(weights) and message.is_sound(reply)):
            raise ValueError(NOT_FINITE)
        return (
            model if weights.nbytes > _MOST_KEPT_BYTES else model._replace(weights=lambda: weights)
        )

    def moved(self, models: list[LocalModel], weights: Array) -> Iterator[Array]:
        """The devices' models, as if they had started from the server's own `weights`."""
        if self._change_codec is None:
            return (model.weights() for model in models)
        rounded_away = weights - self.known
        return (model.weights() + rounded_away for model in models)

    def end_round(self) -> None:
        if self._change_codec is None:  # the next round publishes a whole new model
            self.known = np.zeros(0)

    def respond(self, replies: list[dict[str, Any]], members: int) -> None:
        """The server's half of the local rule makes what devices receive next."""
        respond, message = self._rule.respond, self._rule_messages.received
        if replies:
            received = call(respond, replies, members, self._rule_state)
            self._for_rule = message.encode(received, respond)
            if not message.is_sound(self._for_rule):
                raise wrong(respond, "it gives NaN or infinite values, or some above 1e8")

    def arrays(self) -> dict[str, Array]:
        """For the checkpoint."""
        arrays = prefixed("local", self._rule_state)
        if self._for_rule:
            arrays["received"] = as_array(self._for_rule)
        if self._change_codec:
            changes = {number: as_array(change) for number, change in self._changes.items()}
            arrays |= {"known": self.known} | prefixed("changes", changes)
        return arrays

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self.known = arrays.get("known", self.known)
        self._changes = {n: change.tobytes() for n, change in under("changes", arrays).items()}
        self._rule_state = under("local", arrays)
        if "received" in arrays:
            self._for_rule = arrays["received"].tobytes()
