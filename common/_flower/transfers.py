"""A device's transfers. Only a stall ends one, and one that is cut goes on where it stopped."""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from itertools import chain, repeat

import httpx

from .._heap import give_back
from . import shortcut

STALL_S = 30.0
_RETRY_AFTER_S = (0.3, 1.0, 2.0)
_CUT_S = 10.0  # of refused connections, after which the server has given the device up
_PIECE_S = 2.0  # the time that a piece should take
_FIRST_BYTES, _LEAST_BYTES = 2**18, 2**12
_MOST_DOWNLOAD_BYTES = 2**33

Post = Callable[[str, list[bytes], dict[str, str]], AbstractContextManager[httpx.Response]]


class Transfers:
    def __init__(self, post: Post) -> None:
        """`post` takes a path, the parts that follow the node's own, and headers."""
        self._post = post
        self._piece_bytes = _FIRST_BYTES
        self._sent = 0
        self._message, self._received = "", io.BytesIO()

    def exchange(self, question: str, objects: list[bytes]) -> list[bytes]:
        """Send a reply, if it has objects. Gives the parts of the next message, if there is one."""
        self._message, self._received = "", io.BytesIO()
        if (size := sum(map(len, objects))) <= self._piece_bytes:
            try:
                return self._download([question.encode(), *objects] if objects else [])
            except httpx.TransportError:
                if not (objects or self._message):
                    raise
        if objects and not self._message:
            self.upload(question, objects)
        objects.clear()  # the next message may be as large
        give_back(size)
        for pause_s in _pauses(lambda: self._received.tell()):
            with suppress(httpx.TransportError):
                return self._download([])
            time.sleep(pause_s)
        raise httpx.ReadTimeout("the link has stalled")

    def upload(self, question: str, objects: list[bytes]) -> None:
        pieces, self._sent = shortcut.framed(objects), 0
        size = sum(map(len, pieces))
        for pause_s in _pauses(lambda: self._sent):
            try:
                while (sent := self._sent) < size:
                    started, piece = (
                        time.perf_counter(),
                        shortcut.stretch(pieces, sent, self._piece_bytes),
                    )
                    parts = [question.encode(), shortcut.PLACE.pack(sent, size), piece]
                    with self._post(shortcut.PIECE_PATH, parts, {}) as response:
                        self._sent = _count_in(response)
                    self._fit_pieces(len(piece), time.perf_counter() - started)
                return
            except httpx.TransportError:
                self._piece_bytes = _LEAST_BYTES
                time.sleep(pause_s)
        raise httpx.WriteTimeout("the link has stalled")

    def _fit_pieces(self, sent_bytes: int, seconds: float) -> None:
        fitting = min(_PIECE_S * sent_bytes / seconds, 4 * self._piece_bytes, shortcut.MOST_BYTES)
        if sent_bytes == self._piece_bytes:  # a short last piece shows mostly the latency
            self._piece_bytes = max(int(fitting), _LEAST_BYTES)

    def _download(self, reply: list[bytes]) -> list[bytes]:
        has = f"{self._message}:{self._received.tell()}"
        with self._post(shortcut.PATH, reply, {shortcut.HEADER: has}) as response:
            if (comes := response.headers.get(shortcut.HEADER, ":0")) != has:
                self._message, self._received = comes.partition(":")[0], io.BytesIO()
            for block in response.iter_bytes():
                if self._received.write(block) and self._received.tell() > _MOST_DOWNLOAD_BYTES:
                    raise ValueError("the server's message is larger than any model")
        received, self._received = self._received, io.BytesIO()
        return list(shortcut.parts_in(received))


def _count_in(response: httpx.Response) -> int:
    if response.headers.get("content-length") != "8":
        raise ValueError("the server's answer to a piece is no count")
    return int.from_bytes(response.read())


def _pauses(progress: Callable[[], int]) -> Iterator[float]:
    """The pause after each failed try, for as long as tries make progress."""
    last = None
    while progress() != last:
        last, started = progress(), time.perf_counter()
        for tries, pause_s in enumerate(chain(_RETRY_AFTER_S, repeat(_RETRY_AFTER_S[-1]))):
            yield pause_s
            if progress() != last or (tries and time.perf_counter() - started > _CUT_S):
                break
