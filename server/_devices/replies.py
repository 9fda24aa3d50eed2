"""Checks a device's reply and upload, neither of which is trusted, and says what it did."""

import logging

from flwr.app import Message, RecordDict

from ...common._cost.profile import Profile
from ...common._flower.messages import LINK_TOO_SLOW, NODE_UNAVAILABLE
from ...common._protocol import messages
from ...common._protocol.messages import BadMessageError, Report
from ...common._text.names import printable
from .._edge.intake import Ticket

_GONE = (NODE_UNAVAILABLE, messages.NOT_WELCOMED)

_log = logging.getLogger(__name__)


class UnheardError(Exception):
    """A device has given no reply that can be used. The message is its note."""

    def __init__(self, status: str, note: str) -> None:
        super().__init__(printable(note))
        self.status = status


def note_acceptance(name: str) -> None:
    _log.debug("%s has answered", name, extra={"refusals": {name: None}})


def note_refusal(name: str, reason: str) -> None:
    """The live page reads `refusals`."""
    reason = printable(reason)
    _log.warning("%s cannot join: %s", name, reason, extra={"refusals": {name: reason}})


def content_of(reply: Message | None) -> RecordDict:
    if reply is None:
        raise UnheardError("late", "no reply by the deadline")
    if reply.has_error():
        status = "lost" if reply.error.code in _GONE else "failed"
        status = "late" if reply.error.code == LINK_TOO_SLOW else status
        raise UnheardError(status, reply.error.reason or "")
    return reply.content


def read_report(
    content: RecordDict, round_: int, ticket: Ticket, before: Profile, step_samples: int | None
) -> Report:
    try:
        report = messages.unpack(Report, content)
        _check(report, round_, ticket, before, step_samples)
    except BadMessageError as error:
        raise UnheardError("invalid", str(error)) from None
    return report


def status_of(report: Report, ticket: Ticket) -> tuple[str, str | None]:
    """The status, and a note if something went wrong."""
    if report.offloaded and not ticket.delivered:
        cause = ", as its link did not carry them all in time" if ticket.header else ""
        return "offload_failed", f"its samples did not arrive{cause}"
    if report.uplink_problem and report.status == "ok":
        return "offload_failed", printable(f"it sent nothing, as {report.uplink_problem}")
    return report.status, None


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
        "it speaks under another name": (after.name, after.index) != (before.name, before.index),
        "its exposure is too low": after.exposed < max(before.exposed, report.offloaded),
    }
    for problem, applies in problems.items():
        if applies:
            raise BadMessageError(problem)
