"""Flower's SuperLink, built to run inside the server's own process."""

from collections.abc import Callable
from pathlib import Path

from flwr.cli.build import build_fab_from_files
from flwr.superlink.main import create_app

from .bundle import pyproject
from .gate import Gate
from .link_grid import LinkGrid
from .link_state import LinkState


class SuperLink:
    """`app` is the ASGI app that devices connect to, and `grid` is the ServerApp's way to them.

    `invited` gives each invited public key, with the name of its device.
    """

    def __init__(self, invited: Callable[[], dict[bytes, str]], spool: Path) -> None:
        self._invited = invited
        self._state, flower = LinkState(spool), create_app()
        flower.state.linkstate_factory.state_instance = self._state
        flower.state.enable_supernode_auth = True
        # These serve the control routes only, and would slow down every fleet request.
        flower.user_middleware = [
            m for m in flower.user_middleware if ".control." not in m.cls.__module__
        ]
        self.app = Gate(flower, self._state, self.read_invitations)
        bundle, _ = build_fab_from_files({"pyproject.toml": pyproject().encode()})
        self.grid = LinkGrid(self._state, bundle, self.app.announce_mail)

    def read_invitations(self) -> None:
        self._state.admit_only(self._invited())
