"""The networked runtime: SuperLink, the ServerApp and the side channel in one process."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...common._flower.link_grid import LinkGrid
from ...common._flower.superlink import SuperLink
from ...server._devices.keyring import Keyring
from .._web import serving

_KEYRING_POLL_S = 0.25


@contextmanager
def network_grid(listener: socket.socket, keyring: Keyring, folder: Path) -> Iterator[LinkGrid]:
    """Serve the invited devices over TLS. Invitations that change meanwhile take effect."""
    superlink = SuperLink(keyring.invited, folder)
    identity, over = keyring.identity.read_bytes(), threading.Event()

    with serving(superlink.app, listener, keyring.identity) as http:

        def follow_keyring(identity: bytes) -> None:
            while not over.wait(_KEYRING_POLL_S):
                superlink.read_invitations()
                latest = keyring.identity.read_bytes()
                if http.ssl and latest != identity:
                    http.ssl.load_cert_chain(keyring.identity)
                identity = latest

        threading.Thread(target=follow_keyring, args=(identity,), daemon=True).start()
        try:
            yield superlink.grid
        finally:
            over.set()
