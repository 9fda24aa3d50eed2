"""`mecfl device`: run one real device."""

from ...common._errors import InputError
from ...common._flower.version import require_supported
from ...common._settings.fields import validate
from .arguments import Request


def main(request: Request) -> None:
    require_supported("device")
    # These import Flower, so they must come after the check of its version.
    from ...client._owner import Owner
    from .._runtimes.resident import run_device

    owner = validate(Owner, request.settings)
    if owner.join is None:
        raise InputError("give the file from `mecfl invite`: mecfl device join=NAME.join")
    run_device(owner)
