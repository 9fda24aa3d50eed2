"""From a device's reply and upload, neither of them trusted, to what it did in the round."""

from dataclasses import dataclass, replace

import numpy as np
from flwr.app import Message
from flwr.common.constant import ErrorCode

from ..common import _messages as messages
from ..common._cost import Array
from ..common._messages import BadMessageError, Order, Report
from ..common._profile import Profile
from ._books import Outcome
from ._console import printable
from ._intake import Ticket

_NOT_FINITE = "its weights have NaN or infinite values, or some above 1e8"
_GONE = (ErrorCode.NODE_UNAVAILABLE, messages.NOT_WELCOMED)


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    profile: Profile
    weights: Array | None = None
    diverged: bool = False


def read_reply(
    reply: Message | None, order: Order, ticket: Ticket, profile: Profile, weight_count: int
) -> Answer:
    """`profile` is the one from before the round. A missing reply is a late one."""
    if reply is None:
        return _unheard("late", "no reply by the deadline", ticket, profile)
    if reply.has_error():
        status = "lost" if reply.error.code in _GONE else "failed"
        return _unheard(status, reply.error.reason or "", ticket, profile)
    try:
        report = messages.unpack(Report, reply.content)
        _check(report, order, ticket, profile)
        trained = report.status == "ok"
        weights = messages.weights_in(reply.content, weight_count) if trained else None
    except BadMessageError as error:
        return _unheard("invalid", str(error), ticket, profile)
    if weights is not None and not is_sound(weights):
        return replace(_unheard("invalid", _NOT_FINITE, ticket, profile), diverged=True)

    status, note = str(report.status), None
    if report.offloaded and not ticket.delivered:
        status, note = "offload_failed", "its samples did not arrive"
    outcome = Outcome(
        status,
        offloaded=report.offloaded,
        gamma=report.gamma,
        delivered=ticket.delivered,
        note=note,
        skipped=report.skipped,
        measured_j=report.measured_j,
        measured_s=report.measured_s,
    )
    return Answer(outcome, report.profile, weights)


def is_sound(weights: Array) -> bool:
    return bool((np.abs(weights) <= 1e8).all())


def _check(report: Report, order: Order, ticket: Ticket, before: Profile) -> None:
    if ticket.refusal:
        raise BadMessageError(ticket.refusal)
    uploaded = ticket.header.offloaded if ticket.header and ticket.delivered else report.offloaded
    trained = report.status == "ok"
    rules = {
        f"it answers round {report.round}, not {order.round}": report.round == order.round,
        "it offloads more than it may": report.offloaded <= ticket.most,
        "its reply and its upload differ in their counts": report.offloaded == uploaded,
        "its status does not fit its decision": trained == (report.gamma is not None)
        and (trained or not report.offloaded),
        "it skips more samples than it kept": report.offloaded + report.skipped <= before.samples,
        "its number of samples has changed": report.profile.samples == before.samples,
        "its exposure is too low": report.profile.exposed >= max(before.exposed, report.offloaded),
    }
    for problem, holds in rules.items():
        if not holds:
            raise BadMessageError(problem)


def _unheard(status: str, note: str, ticket: Ticket, profile: Profile) -> Answer:
    """Without a usable reply, the upload's header still tells what has left the device."""
    offloaded = 0
    if header := ticket.header:
        exposed = min(max(profile.exposed, header.exposed, header.offloaded), profile.samples)
        profile = profile.model_copy(update={"exposed": exposed})
        offloaded = header.offloaded if ticket.delivered else 0
    outcome = Outcome(status, offloaded=offloaded, delivered=ticket.delivered, note=printable(note))
    return Answer(outcome, profile)
