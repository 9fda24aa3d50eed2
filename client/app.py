"""The Flower ClientApp. It is the same in every runtime."""

import logging
from collections.abc import Callable
from functools import lru_cache

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from .. import __version__
from ..common._errors import InputError
from ..common._flower.messages import CLIENT_APP_FAILED
from ..common._protocol import messages
from ..common._protocol.messages import Assignment, BadMessageError, Instruction
from ._device import Device
from ._frozen import NeedsFrozenError, keep_frozen, match_frozen
from ._inputs import load_inputs
from ._owner import owner_settings

__all__ = ["app"]

_STATE = "mecfl"

_log = logging.getLogger(__name__)


def _discreet(
    message: Message, context: Context, answer: Callable[[Message, Context], Message]
) -> Message:
    """An exception's text may quote a sample, so a real device tells the server only its kind."""
    try:
        return answer(message, context)
    except Exception as error:  # a user's model can fail in any way, and the device must go on
        if not {"owner", "join"} & context.node_config.keys():
            raise
        _log.warning("cannot answer the server: %s: %r", type(error).__name__, str(error)[:600])
        reason = f"{type(error).__name__}; the device's own log says more"
        return Message(Error(CLIENT_APP_FAILED, reason), reply_to=message)


app = ClientApp(mods=[_discreet])


@app.query()
def _greet(message: Message, context: Context) -> Message:
    """Take the run's settings, and answer with a profile or the reason for refusing."""
    try:
        if (theirs := messages.text(message.content, "version")) != __version__:
            raise InputError(
                f"the server runs mecfl {theirs} and the device {__version__}; "
                "install the same version on both"
            )
        state = ConfigRecord(
            {key: messages.text(message.content, key) for key in ("Job", "Assignment")}
        )
        if owner := owner_settings(context):
            state["Owner"] = owner
            load_inputs.cache_clear()  # the owner's files may have changed since the last run
            _load.cache_clear()
        if (frozen := messages.frozen_in(message.content)) is not None:
            keep_frozen(frozen)
        profile = _device(state).greet(state)
    except NeedsFrozenError as error:
        return Message(Error(messages.NEEDS_FROZEN, str(error)), reply_to=message)
    except (InputError, BadMessageError) as error:
        return Message(Error(messages.REFUSED, str(error)), reply_to=message)
    context.state[_STATE] = state
    return Message(messages.pack(profile), reply_to=message)


@app.query(messages.RESTED)
def _rested(message: Message, context: Context) -> Message:
    state = context.state.config_records[_STATE]
    return Message(messages.pack(_device(state).profile(state)), reply_to=message)


@app.train()
def _train(message: Message, context: Context) -> Message:
    state = context.state.config_records.get(_STATE)
    if state is None:
        return Message(Error(messages.NOT_WELCOMED, "it has restarted"), reply_to=message)
    device = _device(state)
    instruction = messages.unpack(Instruction, message.content)
    weights = messages.weights_in(message.content, device.weight_count)
    report, weights = device.run_round(instruction, weights, state)
    model = messages.as_record(weights) if report.status == "ok" else None
    return Message(messages.pack(report, model=model), reply_to=message)


@app.query(messages.FAREWELL)
def _farewell(message: Message, context: Context) -> Message:
    context.state.pop(_STATE, None)
    return Message(RecordDict(), reply_to=message)


def _device(state: ConfigRecord) -> Device:
    return _load(state["Job"], state["Assignment"], state.get("Owner"))  # type: ignore[arg-type]


@lru_cache(maxsize=1)  # a resident device builds it once for a run
def _load(job: str, assignment: str, owner: str | None) -> Device:
    inputs = load_inputs(job, owner)
    match_frozen(inputs.learner, inputs.job.frozen)
    return Device(inputs, messages.parse(Assignment, assignment))
