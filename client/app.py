"""The Flower ClientApp. It is the same in every runtime."""

from functools import lru_cache

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from .. import __version__
from ..common._errors import InputError
from ..common._protocol import messages
from ..common._protocol.messages import Assignment, BadMessageError, Instruction
from ._device import Device
from ._inputs import load_inputs
from ._owner import owner_settings

__all__ = ["app"]

_STATE = "mecfl"

app = ClientApp()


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
        profile = _device(state).greet(state)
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
    return Device(load_inputs(job, owner), messages.parse(Assignment, assignment))
