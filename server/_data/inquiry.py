"""A server with no data asks its devices what theirs is like."""

import logging
import time

from flwr.app import Message
from flwr.serverapp import Grid

from ...common._data.described.device_description import Description
from ...common._data.described.pooling import commonest, pooled
from ...common._data.described.spec_from_outline import Outline
from ...common._data.logs.split import HoldOut
from ...common._data.spec import Window
from ...common._errors import InputError, RunError
from ...common._flower.messages import NODE_UNAVAILABLE
from ...common._lines import say
from ...common._protocol import messages
from ...common._protocol.messages import BadMessageError, Inquiry
from ...common._settings.schema import Config
from ...common._text.names import column_key
from .._devices.replies import note_acceptance, note_refusal

_POLL_S = 0.05

_log = logging.getLogger(__name__)


def outline_from_devices(grid: Grid, config: Config) -> Outline:
    source = config.data
    inquiry = Inquiry(
        **source.model_dump(include={"task", "label", "group", "ignore", "categories", "missing"}),
        window=Window.of(source),
        hold_out=HoldOut.of(source),
    )
    wait_s, devices = config.server.wait_s, config.cell.devices
    say(f"Waiting up to {wait_s:g} s for {devices} device(s) to describe their data")
    descriptions, devices = _ask(grid, inquiry, config, devices)
    # Devices that take another column for the label, or judge it otherwise, are asked again.
    if len({column_key(one.label or "") for one in descriptions.values()}) > 1 and not source.label:
        inquiry = inquiry.model_copy(
            update={"label": commonest(one.label for one in descriptions.values())}
        )
        descriptions, devices = _ask(grid, inquiry, config, devices)
    if len({one.task for one in descriptions.values()}) > 1 and not source.task:
        tasks = sorted((one.task for one in descriptions.values()), reverse=True)
        inquiry = inquiry.model_copy(update={"task": commonest(tasks)})
        descriptions, _ = _ask(grid, inquiry, config, devices)
    outline = pooled(descriptions, source)
    if source.label and column_key(source.label) != column_key(outline.label or ""):
        raise InputError(
            f"data.label={source.label}: most devices have no column of that name, or have "
            "another data.label of their own"
        )
    say(f"Described by: {', '.join(descriptions)}")
    return outline


def _ask(
    grid: Grid, inquiry: Inquiry, config: Config, wanted: int
) -> tuple[dict[str, Description], int]:
    """The descriptions, and how many devices have given one or withheld it."""
    until = time.perf_counter() + config.server.wait_s
    asked: dict[str, object] = {}  # when each came online, which a restart changes
    waiting: dict[str, str] = {}
    answers: dict[str, Description | None] = {}
    while len(answers) < wanted:
        if time.perf_counter() > until:
            if len(answers) >= (config.server.start_with or wanted):
                break
            raise RunError(
                f"waited {config.server.wait_s:g} s (server.wait_s) for {config.cell.devices} "
                f"device(s), and has: {', '.join(sorted(answers)) or 'none'}. Start the others and "
                "continue with resume=, or start anew with fewer cell.devices "
                "or with server.start_with"
            )
        for node in grid.get_nodes():
            if asked.get(node.name) != node.last_activated_at:
                asked[node.name] = node.last_activated_at
                question = Message(
                    messages.pack(inquiry), node.node_id, f"query.{messages.DESCRIBE}"
                )
                waiting |= dict.fromkeys(grid.push_messages([question]), node.name)
        for reply in grid.pull_messages(list(waiting)):
            name = waiting.pop(reply.metadata.reply_to_message_id)
            if not (reply.has_error() and reply.error.code == NODE_UNAVAILABLE):
                try:
                    answers[name] = _description_in(reply)
                    note_acceptance(name)
                except BadMessageError as error:
                    note_refusal(name, str(error))
        time.sleep(_POLL_S)
    if not (descriptions := {name: one for name, one in sorted(answers.items()) if one}):
        raise InputError(
            "the server has no data, and no device describes its own. Give a device disclose=true, "
            "or give the server data.schema=FILE, train.init_from=RUN or data.path=FILE"
        )
    return descriptions, len(answers)


def _description_in(reply: Message) -> Description | None:
    if reply.has_error():
        raise BadMessageError(reply.error.reason)
    if messages.text_in(reply.content, Description.__name__) is None:
        return None
    return messages.unpack(Description, reply.content)
