"""The report of a running server, read-only."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from ...common._errors import InputError
from ...common._protocol.addresses import address
from ...server._records.summary import read_summary
from .._web import listen, serving

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_STARTING = b'<!doctype html><meta http-equiv="refresh" content="2"><p>The run is starting.'


@contextmanager
def live_page(folder: Path, host: str, port: int) -> Iterator[str]:
    """Serve the page, and give its link. If the port is taken, any free one will do."""
    lock, shown, page = threading.Lock(), dict[str, object](), _STARTING

    def show(request: Request) -> Response:
        nonlocal shown, page
        if host in _LOOPBACK and request.url.hostname not in _LOOPBACK:  # DNS rebinding
            return PlainTextResponse("open this page as localhost", 403)
        with lock:
            if (summary := read_summary(folder)) != shown:
                # In its own process, so that drawing does not hold up the rounds being timed.
                command = [sys.executable, "-P", "-m", "mecfl.testbed._report.page", str(folder)]
                drawn = subprocess.run(command, capture_output=True, check=False)
                if drawn.returncode == 0:
                    shown, page = summary, drawn.stdout
            return HTMLResponse(page, headers={"cache-control": "no-store"})

    try:
        listener = listen(host, port, "server.page_port")
    except InputError:
        listener = listen(host, 0, "server.page_host")
    with listener, serving(Starlette(routes=[Route("/", show)]), listener):
        reachable = "127.0.0.1" if host in ("0.0.0.0", "::") else host
        yield f"http://{address(reachable, listener.getsockname()[1])}/"
