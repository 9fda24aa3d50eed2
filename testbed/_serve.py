"""`mecfl server`: SuperLink, the ServerApp and the side channel in one process."""

import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from flwr.cli.build import build_fab_from_files
from flwr.superlink.main import create_app

from ..common._errors import InputError
from ..common._join import address
from ..server._console import say
from ..server._keyring import Keyring
from ..server._run_folder import LOG
from ..server._setup import Setup
from ..server.app import app
from ._bundle import pyproject
from ._gate import Gate
from ._grid import server_context
from ._link_grid import LinkGrid
from ._link_state import LinkState
from ._logs import logging_to
from ._report.live import live_page
from ._web import listen, serving

_KEYRING_POLL_S = 0.25


def serve(setup: Setup, folder: Path) -> None:
    config, keyring = setup.config, Keyring()
    host, port = config.server.host, config.server.port
    if config.runtime.name != "inprocess":
        raise InputError("runtime= goes with `mecfl run`; a server's devices are real")
    listen(host, config.server.offload_port, "server.offload_port").close()
    with ExitStack() as stack:
        stack.enter_context(logging_to(folder / LOG))
        listener = stack.enter_context(listen(host, port, "server.port"))
        grid = stack.enter_context(superlink(listener, keyring))
        say(f"Listening on {address(host, port)}, side channel {config.server.offload_port}")
        invited = sorted(keyring.invited().values())
        say(f"Invited: {', '.join(invited) or 'nobody yet'}")
        if len(invited) < len(setup.rows):
            say(f"The run starts with {len(setup.rows)} devices: invite more, or set cell.devices")
        if page_port := config.server.page_port:
            link = stack.enter_context(live_page(folder, config.server.page_host, page_port))
            say(f"Live report: {link}")
        app(grid, server_context(grid, config, folder, keyring.identity))


@contextmanager
def superlink(listener: socket.socket, keyring: Keyring) -> Iterator[LinkGrid]:
    """Flower's SuperLink behind the gate, with TLS, for the devices that the keyring names."""
    state, flower = LinkState(), create_app()
    flower.state.linkstate_factory.state_instance = state
    flower.state.enable_supernode_auth = True
    # These serve the control routes only, and would cost every fleet request their time.
    flower.user_middleware = [
        m for m in flower.user_middleware if ".control." not in m.cls.__module__
    ]

    def read_invitations() -> None:
        state.admit_only(keyring.invited())

    gate = Gate(flower, state, read_invitations)
    bundle, _ = build_fab_from_files({"pyproject.toml": pyproject().encode()})
    grid = LinkGrid(state, bundle, gate.announce_mail)
    identity, over = keyring.identity.read_bytes(), threading.Event()

    with serving(gate, listener, keyring.identity) as http:

        def follow_keyring(identity: bytes) -> None:
            while not over.wait(_KEYRING_POLL_S):
                read_invitations()
                latest = keyring.identity.read_bytes()
                if http.ssl and latest != identity:
                    http.ssl.load_cert_chain(keyring.identity)
                identity = latest

        threading.Thread(target=follow_keyring, args=(identity,), daemon=True).start()
        try:
            yield grid
        finally:
            over.set()
