"""The mod that tells `EnergyAware` what a node's handler has done."""

import sys
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from flwr.app import ConfigRecord, Context, Message, RecordDict

from ...common._errors import InputError
from ...common._machines.processor import read_profile
from ...common._protocol.messages import pack
from ...common._protocol.wrapped import EXAMPLES, KEY, Account, OffloadDecision
from .._hardware.metering import metered
from .._hardware.meters import METERS, Meter, NoMeterError

if TYPE_CHECKING:
    from ...common._learning.handler_work import HandlerWork

SYSFS = Path("/sys")


@dataclass
class Call:
    """One call of a handler, as far as `offload` must know it."""

    from_server: RecordDict  # mecfl's own part of the message
    state: ConfigRecord
    work: "HandlerWork | None"
    offload: OffloadDecision | None = None
    sending: Future[float | None] | None = None


CALL = ContextVar[Call | None]("call", default=None)


def energy_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """A mod for a Flower `ClientApp`, which counts and times the work of its handlers.

    Give it first: `ClientApp(mods=[mecfl.energy_mod])`. It adds one record to each reply to a
    message for training or evaluation, which `EnergyAware` takes out again. If the node config has
    `mecfl-profile`, the file from `mecfl calibrate`, it also reads that profile's meter.
    """
    kind = message.metadata.message_type.partition(".")[0]
    if kind not in ("train", "evaluate"):
        return call_next(message, context)
    state = context.state.config_records.setdefault(KEY, ConfigRecord())
    own = RecordDict({KEY: message.content.pop(KEY)} if KEY in message.content else {})
    call = Call(own, state, _work(state, message.metadata.message_type))
    meter, idle_w = _meter(str(context.node_config.get("mecfl-profile", "")))

    token = CALL.set(call)
    try:
        with metered(meter) as reading, call.work.watching() if call.work else nullcontext():
            reply = call_next(message, context)
    finally:
        CALL.reset(token)
        if call.sending:  # the edge trains when the replies are in
            call.sending.result()
    state["has_torch"] = "torch" in sys.modules
    if reply.has_error():
        return reply

    partition = context.node_config.get("partition-id")
    above_idle_j = (reading.joules or 0) - idle_w * reading.seconds
    account = Account(
        partition=partition if type(partition) is int and partition >= 0 else None,
        count=call.work.count(_samples(call, reply)) if call.work else None,
        measured_s=reading.seconds,
        measured_j=above_idle_j if above_idle_j > 0 else None,
        offload=call.offload,
    )
    reply.content = RecordDict({**reply.content, **pack(account)})
    return reply


def _work(state: ConfigRecord, message_type: str) -> "HandlerWork | None":
    """An app that does without torch is spared its import."""
    if "torch" not in sys.modules and not state.get("has_torch"):
        return None
    from ...common._learning.handler_work import HandlerWork

    return HandlerWork(state, message_type, trains=message_type.startswith("train"))


def _samples(call: Call, reply: Message) -> int:
    for record in reply.content.metric_records.values():
        if isinstance(examples := record.get(EXAMPLES), int | float):
            return int(examples)
    return call.offload.samples - call.offload.offloaded if call.offload else 0


@cache
def _meter(profile: str) -> tuple[Meter | None, float]:
    """And the machine's idle draw, which is taken from what the meter reads."""
    machine = read_profile(profile, "the node config's mecfl-profile") if profile else None
    if machine is None or machine.meter is None:
        return None, 0.0
    try:
        return METERS[machine.meter](SYSFS), machine.idle_w
    except NoMeterError as error:
        raise InputError(f"the meter of mecfl-profile={profile} does not work: {error}") from None
