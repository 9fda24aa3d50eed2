"""A TCP relay on loopback that maps a port, counts what it carries, and can add delay."""

import socket
import threading
import time
from collections import Counter
from contextlib import suppress
from queue import SimpleQueue
from typing import Self


class Relay:
    def __init__(self, target_port: int, round_trip_s: float = 0.0) -> None:
        self._target, self._round_trip_s = ("127.0.0.1", target_port), round_trip_s
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.connections = 0
        self.bytes: Counter[str] = Counter()  # "up" and "down"
        _start(self._accept)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                _start(self._serve, self._listener.accept()[0])
                self.connections += 1

    def _serve(self, near: socket.socket) -> None:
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
            while chunk := source.recv(2**16):
                self.bytes[way] += len(chunk)
                in_flight.put((time.monotonic() + self._round_trip_s / 2, chunk))
        in_flight.put((0, b""))
        delivering.join()


def _start(work: object, *arguments: object) -> threading.Thread:
    (thread := threading.Thread(target=work, args=arguments, daemon=True)).start()
    return thread
