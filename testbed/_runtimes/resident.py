"""A real device: one resident process that feeds the installed ClientApp, run after run."""

import logging
import time
from contextlib import suppress

import httpx
from flwr.app import Context, Error, Message, RecordDict, UserConfig

from ...client._data import as_stored
from ...client._declining import Reason
from ...client._hardware.machine import Machine, reserve_check
from ...client._home.folder import prepare
from ...client._home.log import device_log
from ...client._home.receipts import read_receipts
from ...client._owner import Owner
from ...client._privacy_record import total_epsilon
from ...common._cost.profile import Profile
from ...common._data.checks.slips import slips
from ...common._data.labels import is_measurement
from ...common._errors import DownloadError, InputError, RunError
from ...common._flower.fleet import DisconnectedError, Fleet, OlderServerError
from ...common._flower.messages import CLIENT_APP_FAILED
from ...common._heap import use_one_heap
from ...common._learning.privacy.accountant import require_accountant
from ...common._lines import tell_owner
from ...common._protocol import messages
from ...common._protocol.join import read_join
from ...common._protocol.messages import BadMessageError, Farewell, Job, Report
from ...common._text.names import printable
from .logs import logging_to

_RECONNECT_S = 1.0
_FAILURES = {messages.REFUSED: InputError, messages.NO_DOWNLOAD: DownloadError}

_log = logging.getLogger(__name__)


def run_device(owner: Owner) -> None:
    use_one_heap()
    assert owner.join
    join = read_join(owner.join)
    fleet = Fleet(join)
    if owner.profile:  # what is wrong with these should show now, and not when a run begins
        Machine(owner)
    reserve_check(owner)
    if owner.privacy.budget:
        require_accountant()
    if owner.out:
        prepare(owner.out)
        read_receipts(owner.out)
    with (
        logging_to(device_log(owner.out)),
        suppress(KeyboardInterrupt),
    ):  # a signal is how a device is stopped
        _announce(owner, join.name)
        _announce_privacy(owner)
        from ...client import app  # noqa: F401  (torch loads now, and not in a round)

        waiting_for, state = None, RecordDict()  # the state outlasts a restart of the server
        while True:
            try:
                with fleet.session() as node_id:
                    tell_owner(f"Connected to {fleet.address}; waiting for a round")
                    waiting_for = None
                    node_config: UserConfig = {"owner": owner.model_dump_json()}
                    _serve(fleet, Context(0, node_id, node_config, state, {}), owner)
                    return
            except Exception as error:  # whatever a server sends, the device goes on waiting
                reason = _waiting_for(error, owner.once)
                if reason != waiting_for:
                    tell_owner(f"Waiting for {reason}")
                waiting_for = reason
                time.sleep(_RECONNECT_S)


def _waiting_for(error: Exception, once: bool) -> str:
    """Raises what only the owner can mend, and what ends the run of a device with `once`."""
    if isinstance(error, DisconnectedError):
        return str(error)
    if isinstance(error, OlderServerError) and not once:
        return f"another server, as {error}"
    if isinstance(error, InputError | RunError):
        raise error
    cause = printable(f"{type(error).__name__}: {error}")
    if once:
        raise RunError(f"the server's message cannot be used ({cause})") from error
    return f"a message that it can use ({cause})"


def _announce(owner: Owner, name: str) -> None:
    if owner.data.is_public:
        tell_owner(
            f"{name} has no data of its own, and takes a share of the server's public data set."
        )
        return
    data = as_stored(owner.data)
    for note in () if is_measurement(data) else slips(data.columns or (), data):
        _log.warning("%s", note)
    leaves = "None will leave this device until you set offload.max_exposure here."
    if owner.offload.max_exposure is not None:
        percent = owner.max_exposure * 100
        leaves = f"At most {percent:g}% of them may ever reach the edge server, raw."
    if data.allowed is not None:
        leaves = (
            f"Only the {data.allowed.sum()} that are marked may ever reach the edge server, raw."
        )
        if owner.offload.max_exposure is not None:
            leaves = f"{leaves[:-1]}, and no more than {owner.max_exposure * 100:g}% of all."
    tell_owner(f"{name} has {data.has_label(data.rows).sum()} samples of its own. {leaves}")


def _announce_privacy(owner: Owner) -> None:
    privacy = owner.privacy
    if not privacy.budget:
        return
    spent = total_epsilon(owner)
    tell_owner(
        f"Its updates have noise. Of an epsilon of {privacy.budget:g} in all, {spent:.3g} is spent."
    )
    if owner.disclose:
        _log.warning("disclose=true is not used: a private device tells no description or score")


def _serve(fleet: Fleet, context: Context, owner: Owner) -> None:
    """Answer messages. Returns only when the device is to exit."""
    joined = None  # a server greets a device again when it reassigns the cell's rows
    while True:
        if (message := fleet.receive()) is None:
            continue
        reply, kind = _answer(message, context), message.metadata.message_type
        fleet.leave(reply)
        if kind == f"query.{messages.FAREWELL}":
            with suppress(httpx.HTTPError):  # the server may be gone
                fleet.flush()
            _end_run(_has_succeeded(message), not reply.has_error(), owner.once)
            joined = None
            if owner.once:
                return
        elif reply.has_error():
            if failure := _FAILURES.get(reply.error.code):
                if owner.once:
                    with suppress(OlderServerError):
                        fleet.flush()
                    raise failure(f"cannot join: {reply.error.reason}")
                tell_owner("Declined this run; waiting for the next")
                joined = None
        elif kind == "query":
            me, job = messages.unpack(Profile, reply.content), messages.unpack(Job, message.content)
            line = f"{_joined_line(me, owner, job)}{_costs_line(me, owner)}"
            if line != joined:
                tell_owner(line)
            joined = line
        elif kind == "train":
            tell_owner(_round_line(messages.unpack(Report, reply.content)))
        del message, reply  # each may hold a model, and the next is about to come


def _answer(message: Message, context: Context) -> Message:
    from ...client.app import app

    try:
        return app(message, context)
    except ValueError:  # Flower's, for a kind of message that has no handler
        return Message(Error(CLIENT_APP_FAILED, str(Reason.BAD_MESSAGE)), reply_to=message)


def _has_succeeded(farewell: Message) -> bool:
    try:
        return messages.unpack(Farewell, farewell.content).succeeded
    except BadMessageError:
        return False


def _end_run(has_succeeded: bool, is_kept: bool, once: bool) -> None:
    if once and not has_succeeded:
        raise RunError("the run failed; the server says why")
    if once and not is_kept:
        raise RunError("the run is over, but its model could not be kept")
    tell_owner(f"The run {'is over' if has_succeeded else 'failed'}")


def _joined_line(me: Profile, owner: Owner, job: Job) -> str:
    line = f"Joined the run with {me.samples} samples"
    if not me.exposed:
        return line
    line += f"; {me.exposed / me.exposable:.1%} have left this device before"
    caps = {"your": owner.max_exposure, "the server's": job.max_exposure}
    for whose, cap in caps.items():
        if cap and me.exposed / me.exposable > cap and me.max_offload:
            return (
                f"{line}. That is above {whose} offload.max_exposure={cap:g}, so only those can "
                "be offloaded"
            )
    return line


def _costs_line(me: Profile, owner: Owner) -> str:
    if owner.profile:
        return ""
    name = me.hardware
    source = f"those of a {name}, as the server assumes" if name else "made up"
    return (
        f"\nIts seconds and joules are {source}. For this machine's own, run `mecfl calibrate`, "
        "and add profile=profile.json"
    )


def _round_line(report: Report) -> str:
    if report.gamma is None:
        return f"round {report.round}: sits out ({report.status})"
    assert report.profile
    me = report.profile
    of_rows = "" if me.rows is None else " of the rows"
    measured = "" if report.measured_j is None else f"; measured {report.measured_j:.2f} J"
    skipped = f", skipped {report.skipped}" if report.skipped else ""
    epsilon = f"; epsilon {me.privacy.epsilon:.3g}" if me.privacy else ""
    return (
        f"round {report.round}: gamma {report.gamma:.2f}, offloaded {report.offloaded} of "
        f"{me.samples} samples{skipped}; {me.exposed / me.exposable:.1%}{of_rows} have ever "
        f"left{epsilon}{measured}"
    )
