"""A TCP relay on loopback that maps a port and counts bytes. It can add delay or a limit."""

import socket
import threading
import time
from collections import Counter
from contextlib import suppress
from queue import SimpleQueue
from typing import Self


class Relay:
    def __init__(self, target_port: int, round_trip_s: float = 0.0, bps: float = 0.0) -> None:
        """All its connections together carry at most `bps` upwards. Clear `is_open` to stall it."""
        self.bps = bps
        self.is_open = threading.Event()
        self.is_open.set()
        self._turn = threading.Lock()
        self._near: list[socket.socket] = []
        self._target, self._round_trip_s = ("127.0.0.1", target_port), round_trip_s
        self._listener = socket.create_server(("127.0.0.1", 0))
        if bps:  # or the kernel's buffers would hide the limit from the sender
            self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
        self.port = self._listener.getsockname()[1]
        self.connections = 0
        self.bytes: Counter[str] = Counter()  # "up" and "down"
        _start(self._accept)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)

    def cut(self) -> None:
        """Break the connections that are open."""
        while self._near:
            with suppress(OSError):
                self._near.pop().shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                _start(self._serve, self._listener.accept()[0])
                self.connections += 1

    def _serve(self, near: socket.socket) -> None:
        self._near.append(near)
        time.sleep(self._round_trip_s)  # TCP's handshake
        with suppress(OSError), near, socket.create_connection(self._target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            down = _start(self._carry, far, near, "down")
            self._carry(near, far, "up")
            down.join()

    def _carry(self, source: socket.socket, sink: socket.socket, way: str) -> None:
        in_flight = SimpleQueue[tuple[float, bytes]]()

        def deliver() -> None:
            with suppress(OSError):
                for due, chunk in iter(in_flight.get, (0, b"")):
                    time.sleep(max(due - time.monotonic(), 0))
                    sink.sendall(chunk)
                sink.shutdown(socket.SHUT_WR)

        delivering = _start(deliver)
        with suppress(OSError):
            while chunk := source.recv(2**12 if self.bps else 2**16):
                self.is_open.wait()
                if (bps := self.bps) and way == "up":
                    with self._turn:
                        time.sleep(8 * len(chunk) / bps)
                    time.sleep(0)  # another connection's turn
                self.bytes[way] += len(chunk)
                in_flight.put((time.monotonic() + self._round_trip_s / 2, chunk))
        in_flight.put((0, b""))
        delivering.join()


def _start(work: object, *arguments: object) -> threading.Thread:
    (thread := threading.Thread(target=work, args=arguments, daemon=True)).start()
    return thread
