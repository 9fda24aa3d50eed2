"""The page of a running server. It is read-only, and is sent its changes as events."""

import asyncio
import json
import logging
import math
import subprocess
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route

from ...common._errors import InputError
from ...common._protocol.addresses import address
from .._web import listen, serving
from .status import RunStatus
from .templates import filled

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_FRESH = {"cache-control": "no-store"}
_TICK_S = 0.5
_REDRAW_S = 4  # between drawings, which take a core for about two seconds
_WATCHED_S = 10  # for this long after a request, somebody is taken to be watching
_LINGER_S = 2  # at the end, so that whoever is watching gets the last state
_MOST_DRAWING_S = 60

_log = logging.getLogger(__name__)


@contextmanager
def live_page(status: RunStatus, host: str, port: int, may_go_on: bool) -> Iterator[str]:
    """Serve the page, and give its link. If the port is taken, any free one will do.

    With `may_go_on`, an open page looks out for the next run of a sweep.
    """
    try:
        listener = listen(host, port, "server.page_port")
    except InputError:
        listener = listen(host, 0, "server.page_host")
    page, logger = _LivePage(status, host, may_go_on), logging.getLogger("mecfl")
    logger.addHandler(status)
    with listener, serving(page.app, listener):
        reachable = "127.0.0.1" if host in ("0.0.0.0", "::") else host
        try:
            yield f"http://{address(reachable, listener.getsockname()[1])}/"
        finally:
            logger.removeHandler(status)
            status.end(sys.exception())
            page.close()


class _LivePage:
    def __init__(self, status: RunStatus, host: str, may_go_on: bool) -> None:
        self._status = status
        self._host = host
        self._may_go_on = may_go_on
        self._drawing = threading.Lock()
        self._report, self._drawn_of = "", (0, "")
        self._drawn_at = self._asked_at = -math.inf
        self._is_over = False
        routes = {"/": self._page, "/status.json": self._json, "/events": self._events}
        self.app = Starlette(
            routes=[Route(path, self._guarded(one)) for path, one in routes.items()]
        )

    def close(self) -> None:
        if time.perf_counter() - self._asked_at < _WATCHED_S:
            self._draw()
            self._is_over = True
            time.sleep(_LINGER_S)

    def _guarded(self, answer: Callable[[], Response]) -> Callable[[Request], Response]:
        def endpoint(request: Request) -> Response:
            if self._host in _LOOPBACK and request.url.hostname not in _LOOPBACK:  # DNS rebinding
                return PlainTextResponse("open this page as localhost", 403)
            self._asked_at = time.perf_counter()
            return answer()

        return endpoint

    def _page(self) -> Response:
        self._draw()
        now = self._status.read()
        page = filled("live.html", title=now["title"], now=now, report=self._report)
        return HTMLResponse(page.encode(errors="replace"), headers=_FRESH)

    def _json(self) -> Response:
        return Response(json.dumps(self._status.read()), 200, _FRESH, "application/json")

    def _events(self) -> Response:
        return StreamingResponse(self._changes(), 200, _FRESH, "text/event-stream")

    async def _changes(self) -> AsyncIterator[str]:
        sent, is_last = None, False
        while not is_last:
            is_last, report, self._asked_at = self._is_over, self._report, time.perf_counter()
            now = await run_in_threadpool(self._status.read)
            change = {
                "state": now["state"],
                "status": await run_in_threadpool(filled, "status.html", now=now),
                "report": None if report is sent else report,
                "isLast": is_last and (now["state"] == "interrupted" or not self._may_go_on),
            }
            yield f"retry: 1000\ndata: {json.dumps(change)}\n\n"
            if not self._drawing.locked() and time.perf_counter() - self._drawn_at > _REDRAW_S:
                threading.Thread(target=self._draw, daemon=True).start()
            sent = report
            await asyncio.sleep(0 if is_last else _TICK_S)

    def _draw(self) -> None:
        """In its own process, so that drawing does not hold up the rounds being timed."""
        with self._drawing:
            now = self._status.read()
            if now["round"] and (of := (now["round"], now["reason"])) != self._drawn_of:
                module = "mecfl.testbed._report.run_page"
                command = [sys.executable, "-P", "-m", module, str(self._status.folder)]
                try:
                    drawn = subprocess.run(
                        command, capture_output=True, check=True, timeout=_MOST_DRAWING_S
                    )
                    self._report = drawn.stdout.decode()
                except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
                    _log.debug("the live report was not drawn: %s", error.stderr or error)
                self._drawn_of = of
            self._drawn_at = time.perf_counter()
