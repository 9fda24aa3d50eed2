"""Checks a device's reply and upload, neither of which is trusted, and says what it did."""

from dataclasses import dataclass, field, replace
from typing import Any

from flwr.app import Message

from ...common._array import Array
from ...common._cost.profile import Profile
from ...common._flower.messages import NODE_UNAVAILABLE
from ...common._learning.compression import Codec, is_sound
from ...common._learning.rule_messages import Message as RuleMessage
from ...common._protocol import messages
from ...common._protocol.messages import FOR_RULE, WEIGHTS, BadMessageError, Report
from ...common._text.names import printable
from .._edge.intake import Ticket

_NOT_FINITE = "its weights have NaN or infinite values, or some above 1e8"
_GONE = (NODE_UNAVAILABLE, messages.NOT_WELCOMED)


@dataclass(frozen=True)
class Decoder:
    """What it takes to read a round's updates."""

    codec: Codec
    start: Array  # the global model
    rule_reply: RuleMessage


@dataclass(frozen=True)
class Update:
    """What the server takes from one device's reply."""

    status: str
    profile: Profile
    note: str | None = None
    offloaded: int = 0
    delivered: bool = False  # whether the edge got the offloaded samples
    diverged: bool = False
    # The rest is there only if the reply was usable.
    report: Report | None = None
    weights: Array | None = None
    rule_reply: dict[str, Any] = field(default_factory=dict)
    raw: dict[str, bytes] = field(default_factory=dict)


def read_reply(
    reply: Message | None,
    round_: int,
    ticket: Ticket,
    profile: Profile,
    decoder: Decoder | None,
    step_samples: int | None = None,
) -> Update:
    """`profile` is the device's from before the round. With no `decoder`, no update is due."""
    if reply is None:
        return _unheard("late", "no reply by the deadline", ticket, profile)
    if reply.has_error():
        status = "lost" if reply.error.code in _GONE else "failed"
        return _unheard(status, reply.error.reason or "", ticket, profile)
    raw, weights, rule_reply = messages.raw_in(reply.content), None, {}
    try:
        report = messages.unpack(Report, reply.content)
        _check(report, round_, ticket, profile, step_samples)
        if decoder and report.status == "ok":
            weights = decoder.codec.decode(raw.get(WEIGHTS, b""), decoder.start)
            rule_reply = decoder.rule_reply.decode(raw.get(FOR_RULE, b""))
            if not (is_sound(weights) and decoder.rule_reply.is_sound(raw.get(FOR_RULE, b""))):
                return replace(_unheard("invalid", _NOT_FINITE, ticket, profile), diverged=True)
    except (BadMessageError, ValueError) as error:
        return _unheard("invalid", str(error), ticket, profile)

    status, note = str(report.status), None
    if report.offloaded and not ticket.delivered:
        status, note = "offload_failed", "its samples did not arrive"
    elif report.uplink_problem and status == "ok":
        status, note = "offload_failed", printable(f"it sent nothing, as {report.uplink_problem}")
    return Update(
        status, report.profile or profile, note, report.offloaded, ticket.delivered,
        report=report, weights=weights, rule_reply=rule_reply, raw=raw,
    )  # fmt: skip


def _check(
    report: Report, round_: int, ticket: Ticket, before: Profile, step_samples: int | None
) -> None:
    if ticket.refusal:
        raise BadMessageError(ticket.refusal)
    uploaded = ticket.header.offloaded if ticket.header and ticket.delivered else report.offloaded
    after = report.profile or before
    has_worked = report.gamma is not None
    fits_status = has_worked if report.status == "ok" else not (has_worked or report.offloaded)
    kept = step_samples or before.samples - report.offloaded
    problems = {
        f"it answers round {report.round}, not {round_}": report.round != round_,
        "it offloads more than it may": report.offloaded > ticket.most,
        "its reply and its upload differ in their counts": report.offloaded != uploaded,
        "its status does not fit its decision": not fits_status,
        "it skips more samples than it kept": report.skipped > kept,
        "its number of samples has changed": (after.samples, after.rows)
        != (before.samples, before.rows),
        "its exposure is too low": after.exposed < max(before.exposed, report.offloaded),
    }
    for problem, applies in problems.items():
        if applies:
            raise BadMessageError(problem)


def _unheard(status: str, note: str, ticket: Ticket, profile: Profile) -> Update:
    """Without a usable reply, the upload's header still tells what has left the device."""
    offloaded = 0
    if header := ticket.header:
        exposed = min(max(profile.exposed, header.exposed, header.offloaded), profile.exposable)
        profile = profile.model_copy(update={"exposed": exposed})
        offloaded = header.offloaded if ticket.delivered else 0
    return Update(status, profile, printable(note), offloaded, ticket.delivered)
