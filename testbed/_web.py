"""Serving an ASGI app from a thread of this process."""

import asyncio
import errno
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from ..common._errors import InputError
from ..common._protocol.addresses import address


def listen(host: str, port: int, setting: str) -> socket.socket:
    if host == "::" and not socket.has_dualstack_ipv6():
        host = "0.0.0.0"
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server(
            (host, port), family=family, backlog=1024, dualstack_ipv6=host == "::"
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use; stop what uses it, or set {setting}"
            ) from None
        raise InputError(
            f"cannot listen on {address(host, port)} ({error.strerror}); check the host"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def serving(
    app: ASGIApp, listener: socket.socket, identity: Path | None = None
) -> Iterator[uvicorn.Config]:
    async def until_the_end(scope: Scope, receive: Receive, send: Send) -> None:
        """A request that is open when the server ends is no fault, and gets no traceback."""
        try:
            await app(scope, receive, send)
        except asyncio.CancelledError:
            with suppress(RuntimeError):  # its answer may have begun
                await Response(status_code=503)(scope, receive, send)

    config = uvicorn.Config(
        until_the_end,
        interface="asgi3",
        ssl_certfile=identity,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        timeout_keep_alive=60,  # longer than a client's, which must not pick a closing connection
    )
    config.load()
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        yield config
    finally:
        server.should_exit = server.force_exit = True
        thread.join(5)
