"""What the wrapper reads from the replies of somebody's own ClientApp."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from flwr.app import Message, RecordDict

from ...common._protocol import messages
from ...common._protocol.messages import BadMessageError
from ...common._protocol.wrapped import KEY, Account, OffloadDecision
from ...common._settings.fields import MAX_SAMPLES
from ...common._text.names import printable
from .prices import Counted

LOSS = ("loss", "logloss")


@dataclass(frozen=True)
class NodeReply:
    message: Message  # without mecfl's record
    problem: str | None = None  # why it has no use
    account: Account | None = None  # None without the mod
    bytes: int = 0
    examples: int = 1
    loss: float = math.nan

    @classmethod
    def of(cls, reply: Message, weight_key: str) -> Self:
        if reply.has_error():
            return cls(reply, printable(last_line(reply.error.reason or "it gives no reason")))
        content, account = reply.content, None
        if KEY in content:
            own = RecordDict({KEY: content.pop(KEY)})
            try:
                if messages.text(own, "version") != messages.PROTOCOL:
                    raise BadMessageError("it has another version of mecfl; install the same")
                account = messages.unpack(Account, own)
            except BadMessageError as error:
                return cls(reply, printable(str(error)))
        metrics = numbers_in(content.metric_records.values())
        examples = int(min(max(metrics.get(weight_key, 1), 1), MAX_SAMPLES))
        loss = named(metrics, *LOSS) or math.nan
        return cls(reply, None, account, bytes_of(content), examples, loss)

    @property
    def offload(self) -> OffloadDecision | None:
        return self.account.offload if self.account else None

    def counted(self, samples: int) -> Counted:
        return Counted(self.account.count if self.account else None, samples)


def bytes_of(content: RecordDict) -> int:
    return sum(record.count_bytes() for name, record in content.items() if name != KEY)


def last_line(reason: str) -> str:
    """Flower's simulation puts a whole traceback into an error."""
    lines = [line for line in reason.splitlines() if line.strip(" '>")]
    return next((line for line in reversed(lines) if "Error" in line), lines[-1] if lines else "")


def numbers_in(records: Iterable[Mapping[str, object]]) -> dict[str, float]:
    items = (item for record in records for item in record.items())
    return {k: v for k, v in items if isinstance(v, int | float) and math.isfinite(v)}


def named(metrics: Mapping[str, float], *words: str) -> float | None:
    """The first metric with one of these words in its name, as `eval_acc` has "acc"."""
    for name in sorted(metrics, key=lambda name: name not in words):
        if set(words) & set(re.split(r"[^a-z0-9]+", name.lower())):
            return metrics[name]
    return None
