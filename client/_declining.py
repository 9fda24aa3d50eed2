"""Why a real device declines a run, or fails in one.

An error may quote a sample, so only the owner's log has it. The server gets one of these reasons.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum

from ..common._errors import DownloadError, InputError
from ..common._protocol.messages import PROTOCOL, BadMessageError

_SEE_LOG = "; its own log says more"


class Reason(StrEnum):
    VERSION = f"it speaks {PROTOCOL}, unlike the server; install the same version of mecfl on both"
    BAD_MESSAGE = f"the server's message breaks the protocol{_SEE_LOG}"
    NEEDS_DATA = (
        "the run is not on a public data set, so the device needs its own: add data.path=FILE"
    )
    NO_DOWNLOAD = f"it cannot download the public data set{_SEE_LOG}"
    UNREADABLE_DATA = f"the device cannot read its data{_SEE_LOG}"
    OTHER_DATA = f"its data does not fit the run's columns, classes, shape or windows{_SEE_LOG}"
    UNNAMED_PART = (
        "a device imports only what its owner names: give it the run's model._target_, "
        f"local._target_ or train.loss{_SEE_LOG}"
    )
    OTHER_MODEL = (
        f"its model does not have the layers of the server's; give both the same one{_SEE_LOG}"
    )
    OTHER_ARGUMENTS = (
        "it would build its model or its local rule with other arguments than the server. Only "
        f"numbers that its owner has not given come from the server{_SEE_LOG}"
    )
    OTHER_CODE = (
        "its model or its loss answers otherwise than the server's; give both the same code"
        f"{_SEE_LOG}"
    )
    NEEDS_NOISE = (
        "the device has privacy.total_epsilon, so it takes part in no run without noise; "
        "set privacy.epsilon on the server or on the device"
    )
    NOT_PRIVATE = (
        "it adds noise, and the run lacks train.steps or has something else that docs/privacy.md "
        f"rules out{_SEE_LOG}"
    )
    UNAFFORDABLE = "its battery or its budget does not allow that"
    STORAGE = f"it cannot write its files, perhaps because its disk is full{_SEE_LOG}"
    OTHER = f"something went wrong on the device{_SEE_LOG}"


class DeclinedError(InputError):
    """Its message is for the owner, and its `reason` for the server."""

    def __init__(self, reason: Reason, message: str = "") -> None:
        super().__init__(message or reason.removesuffix(_SEE_LOG))
        self.reason = reason


@contextmanager
def declining(reason: Reason) -> Iterator[None]:
    """Give this reason to a refusal in the block that has none yet."""
    try:
        yield
    except (DeclinedError, DownloadError):
        raise
    except InputError as error:
        raise DeclinedError(reason, str(error)) from None


def reason_for(error: BaseException) -> Reason:
    if isinstance(error, DeclinedError):
        return error.reason
    if isinstance(error, DownloadError):
        return Reason.NO_DOWNLOAD
    if isinstance(error, BadMessageError):
        return Reason.BAD_MESSAGE
    is_of_disk = isinstance(error, OSError) or isinstance(error.__context__, OSError)
    return Reason.STORAGE if is_of_disk else Reason.OTHER
