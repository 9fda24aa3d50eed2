"""The Flower ClientApp. It is the same in every runtime."""

import logging
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from ..common._cost.profile import Limits
from ..common._errors import DownloadError, InputError
from ..common._flower.messages import CLIENT_APP_FAILED
from ..common._lines import tell_owner
from ..common._parts import PartError
from ..common._protocol import messages
from ..common._protocol.messages import (
    BadMessageError,
    Farewell,
    Inquiry,
    Instruction,
    Job,
    Past,
)
from ..common._text.names import printable
from ._building import devices_of
from ._data import described
from ._declining import DeclinedError, Reason, reason_for
from ._device import Device
from ._memory import Memory
from ._model import NeedsFrozenError, keep_frozen
from ._modules import fresh_modules
from ._owner import NEEDS_JOIN, OTHER_SUPERLINK, Owner, owner_settings

__all__ = ["app"]

_STATE = "mecfl"

_log = logging.getLogger(__name__)


def _answering_errors(
    message: Message, context: Context, answer: Callable[[Message, Context], Message]
) -> Message:
    """An error in answer to an inquiry or a greeting declines the run. Any other fails a step."""
    try:
        return answer(message, context)
    except Exception as error:  # a user's model can fail in any way, and the device must go on
        declines = message.metadata.message_type in ("query", f"query.{messages.DESCRIBE}")
        is_explained = isinstance(error, InputError | BadMessageError | PartError)
        if {"owner", "join"} & context.node_config.keys():
            cause = str(error) if is_explained else f"{type(error).__name__}: {error}"
            what = "declines the run" if declines else "cannot answer the server"
            _log.warning("this device %s: %s", what, printable(cause))
            reason = str(reason_for(error))
        elif is_explained:  # Ray would bury its message in a traceback
            _log.debug("an emulated device failed", exc_info=error)
            reason = str(error)
        else:
            raise
        code = CLIENT_APP_FAILED
        if declines:
            context.state.pop(_STATE, None)
            code = messages.NO_DOWNLOAD if isinstance(error, DownloadError) else messages.REFUSED
        return Message(Error(code, reason), reply_to=message)


app = ClientApp(mods=[_answering_errors])


@app.query(messages.DESCRIBE)
def _describe(message: Message, context: Context) -> Message:
    """Tell a server that has no data what this device's is like, if its owner allows that."""
    _require_same_protocol(message)
    if (settings := owner_settings(context)) is None:
        raise InputError(NEEDS_JOIN)
    owner = Owner.model_validate_json(settings)
    if owner.data.is_public:
        raise DeclinedError(Reason.NEEDS_DATA)
    if owner.privacy.budget:
        tell_owner("The server asks what the data is like. A private device tells nothing.")
        return Message(messages.pack(), reply_to=message)
    description = described(owner.data, messages.unpack(Inquiry, message.content))
    told = description.model_dump_json()
    if owner.disclose:
        tell_owner(f"The server asks what the data is like, and is told this:\n{told}")
        return Message(messages.pack(description), reply_to=message)
    tell_owner(
        "The server asks what the data is like, and is told nothing. With disclose=true it would "
        f"get this:\n{told}",
    )
    return Message(messages.pack(), reply_to=message)


@app.query()
def _greet(message: Message, context: Context) -> Message:
    """Take the run's settings, and answer with a profile."""
    _require_same_protocol(message)
    state = ConfigRecord({"Job": messages.text(message.content, "Job")})
    state["Assumed"] = messages.text(message.content, "Profile")
    has_past = messages.text_in(message.content, "Past") is not None
    past = messages.unpack(Past, message.content) if has_past else None
    if owner := owner_settings(context):
        state["Owner"] = owner
        devices_of.cache_clear()  # the owner's files may have changed since the last run
    elif "partition-id" not in context.node_config:  # a real node, which has no owner
        is_emulation = messages.unpack(Job, message.content).emulation
        raise InputError(OTHER_SUPERLINK if is_emulation else NEEDS_JOIN)
    raw = messages.raw_in(message.content)
    if messages.FROZEN in raw:
        keep_frozen(raw[messages.FROZEN])
    memory, earlier = Memory(state), context.state.config_records.get(_STATE)
    if earlier and past and _run_id(earlier) == _run_id(state):
        memory.carry_over(earlier)
    try:
        with fresh_modules() if owner else nullcontext():
            device = _device(state)
    except NeedsFrozenError as error:
        return Message(Error(messages.NEEDS_FROZEN, str(error)), reply_to=message)
    device.greet(past.profile if past else None, memory)
    told = {}
    if past and past.missed:
        _log.warning(
            "round %d: its reply missed the server's deadline, and was not used", past.missed
        )
    if owner:
        told = _troubles(device, messages.unpack(Job, message.content), memory)
    else:  # the server has kept for it what a real device keeps itself
        if past:
            device.offloader.repeat(past, memory)
        if messages.RESIDUAL in raw:
            memory.keep_residual(0, np.frombuffer(raw[messages.RESIDUAL], "<f4"))
    context.state[_STATE] = state
    return Message(messages.pack(device.profile(memory), **told), reply_to=message)


def _troubles(device: Device, job: Job, memory: Memory) -> dict[str, str]:
    """What the server's user should hear of a real device that joins."""
    told = {messages.UNGROUPED: ""} if job.spec.group and device.data.rows.groups is None else {}
    if problem := device.offloader.problem(memory, afresh=True):
        told[messages.UPLINK_PROBLEM] = problem
    return told


@app.query(messages.RESTED)
def _rested(message: Message, context: Context) -> Message:
    state = context.state.config_records[_STATE]
    return Message(messages.pack(_device(state).profile(Memory(state))), reply_to=message)


@app.train()
def _train(message: Message, context: Context) -> Message:
    state = context.state.get(_STATE)
    if not isinstance(state, ConfigRecord):
        return Message(Error(messages.NOT_WELCOMED, "it has restarted"), reply_to=message)
    instruction, memory = messages.unpack(Instruction, message.content), Memory(state)
    device = _device(state)
    if (
        len(device.data.samples) != memory.profile.samples
    ):  # a stock SuperNode reads its data each time
        return Message(Error(messages.NOT_WELCOMED, "its data has changed"), reply_to=message)
    report, raw = device.run_round(instruction, messages.raw_in(message.content), memory)
    return Message(messages.pack(report, **raw), reply_to=message)


@app.evaluate()
def _test(message: Message, context: Context) -> Message:
    state = context.state.get(_STATE)
    if not isinstance(state, ConfigRecord):
        return Message(Error(messages.NOT_WELCOMED, "it has restarted"), reply_to=message)
    limits = messages.unpack(Limits, message.content)
    scores = _device(state).run_test(limits, messages.raw_in(message.content), Memory(state))
    return Message(messages.pack(scores), reply_to=message)


@app.query(messages.FAREWELL)
def _farewell(message: Message, context: Context) -> Message:
    state, farewell = context.state.pop(_STATE, None), messages.unpack(Farewell, message.content)
    given = messages.raw_in(message.content)
    if isinstance(state, ConfigRecord) and farewell.run_id == _run_id(state):
        _device(state).store.end_run(farewell.succeeded, given, Memory(state))
    elif messages.WEIGHTS in given:
        return Message(Error(messages.NOT_WELCOMED, "it is not in the run"), reply_to=message)
    return Message(RecordDict(), reply_to=message)


def _require_same_protocol(message: Message) -> None:
    if (theirs := messages.text(message.content, "version")) != messages.PROTOCOL:
        raise DeclinedError(
            Reason.VERSION,
            f"the server speaks {theirs[:40]} and the device {messages.PROTOCOL}; "
            "install the same version of mecfl on both",
        )


def _run_id(state: ConfigRecord) -> str:
    return messages.parse(Job, str(state["Job"])).run_id


def _device(state: ConfigRecord) -> Device:
    """It is built once for a run, if this process lasts that long."""
    return devices_of(str(state["Job"]), str(state.get("Owner", "")))(str(state["Assumed"]))
