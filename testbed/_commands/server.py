"""`mecfl server`: the edge server for real devices."""

from contextlib import ExitStack
from pathlib import Path

from ...common._errors import InputError
from ...common._flower.version import require_supported
from ...common._lines import say
from ...common._protocol.addresses import address
from ...server._devices.keyring import Keyring
from ...server._records.run_folder import LOG
from ...server._setup import Setup
from .._report.live import live_page
from .._report.status import RunStatus
from .._web import listen
from .arguments import Request
from .launching import checked_setup, reporting, run_one, sweep_in_turn


def main(request: Request) -> None:
    require_supported("server")
    run_one(checked_setup(request, "server"), _serve)


def multirun(requests: list[Request]) -> None:
    require_supported("server")
    later = reversed(range(len(requests)))  # how many runs follow each
    sweep_in_turn(requests, "server", lambda setup, folder: _serve(setup, folder, next(later) > 0))


def _serve(setup: Setup, folder: Path, has_next: bool = False) -> None:
    # These import Flower's internals, so they must come after the check of its version.
    from ...server._assembly import serve
    from .._runtimes.logs import logging_to
    from .._runtimes.network import network_grid

    config = setup.config
    keyring, host, port = Keyring(), config.server.host, config.server.port
    if config.runtime.name != "inprocess":
        raise InputError("runtime= goes with `mecfl run`; a server's devices are real")
    listen(host, config.server.offload_port, "server.offload_port").close()
    status = RunStatus(folder, config, lambda: keyring.invited().values())
    with ExitStack() as stack:
        link = None
        if page_port := config.server.page_port:  # first, so that it can name the report at the end
            link = stack.enter_context(
                live_page(status, config.server.page_host, page_port, has_next)
            )
        stack.enter_context(reporting("server", folder, config.report))
        stack.enter_context(logging_to(folder / LOG))
        listener = stack.enter_context(listen(host, port, "server.port"))
        grid = stack.enter_context(network_grid(listener, keyring, folder))
        status.contacts = grid.contacts
        stack.callback(status.stop_listening)
        where = address(*listener.getsockname()[:2])
        say(f"Listening on {where}, side channel {config.server.offload_port}")
        invited, devices = sorted(keyring.invited().values()), config.cell.devices
        say(f"Invited: {', '.join(invited) or 'nobody yet'}")
        if len(invited) < devices:
            say(f"The run starts with {devices} devices: invite more, or set cell.devices")
        if link:
            say(f"Live report: {link}")
        serve(grid, setup, folder, keyring.identity)
