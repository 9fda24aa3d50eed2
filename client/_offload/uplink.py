"""The connection to the edge. `Uplink.send` is the only place where samples leave."""

import logging
import math
import socket
import time
from collections.abc import Iterator
from functools import lru_cache
from typing import Protocol

import grpc
import numpy as np

from ...common._array import Array
from ...common._pacing import keeping_pace
from ...common._protocol.addresses import PATIENT_OPTIONS, SERVER_NAME, TICKET_KEY, address
from ...common._protocol.offload_pb2 import Header, Piece
from ...common._protocol.offload_pb2_grpc import OffloadStub

PIECE_BYTES = 2**18
_BLOCK_BYTES = 2**22  # of samples that are in memory at once
_PACED_PIECE_S = 0.05
_TRY_AFTER_S = (0, 0.2, 0.5, 1.0)
_CONNECT_S = 3
_IDLE_S = 30  # after that a router may have dropped the connection without a word
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),  # samples go to the edge and nowhere else
    ("grpc.use_local_subchannel_pool", 1),  # so a new channel forgets an old one's back-off
    ("grpc.min_reconnect_backoff_ms", 3000),  # gRPC's name for the time allowed to connect
    *PATIENT_OPTIONS,
    # These turn on TCP's own timeout for data that gets no further. No round lasts until a ping.
    ("grpc.keepalive_time_ms", 2**31 - 2),
    ("grpc.keepalive_timeout_ms", 30_000),
]

_log = logging.getLogger(__name__)


class Records(Protocol):
    """Samples as they travel: a NumPy array of records, or whatever is indexed like one."""

    @property
    def dtype(self) -> np.dtype[np.void]: ...

    def __getitem__(self, positions: Array, /) -> Array: ...


class Uplink:
    def __init__(self, host: str, port: int, authority: str | None = None) -> None:
        """With no `authority` it is plain text, which is for loopback."""
        self.address = address(host, port)
        self._place = host, port
        self._authority = authority
        self._channel = None if authority else grpc.insecure_channel(self.address, _OPTIONS)
        self._used = -math.inf

    def connect(self, *, afresh: bool = False) -> str | None:
        """Open the channel, unless it was in use just now. Gives what is wrong, if anything."""
        if self._authority is None or (not afresh and time.perf_counter() - self._used < _IDLE_S):
            return None
        if self._channel:
            self._channel.close()
        self._channel, self._used = None, -math.inf
        try:
            credentials = grpc.ssl_channel_credentials(self._authority.encode())
            options = [*_OPTIONS, ("grpc.ssl_target_name_override", SERVER_NAME)]
            self._channel = grpc.secure_channel(_target(*self._place), credentials, options)
            OffloadStub(self._channel).Upload(iter(()), 2 * _CONNECT_S)
        except OSError as error:
            return f"{self.address} cannot be reached ({error.strerror or error})"
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNAUTHENTICATED:  # the answer to having no ticket
                return f"what answers at {self.address} is not this server's side channel"
        self._used = time.perf_counter()
        return None

    def send(
        self,
        ticket: str,
        header: Header,
        samples: Records,
        positions: Array,
        over_s: float = 0.0,
        timeout_s: float | None = None,
    ) -> float | None:
        """Stream these samples over `over_s` seconds. Gives the time that it took, or None."""
        started, problem = time.perf_counter(), None
        for pause_s in _TRY_AFTER_S:
            if pause_s:
                time.sleep(pause_s)
            if problem := self.connect(afresh=pause_s > 0):
                continue
            attempted = time.perf_counter()
            left_s = timeout_s and timeout_s - (attempted - started)
            try:
                pieces = self._pieces(header, samples, positions, over_s)
                OffloadStub(self._channel).Upload(pieces, left_s, [(TICKET_KEY, ticket)])
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.CANCELLED:  # the server has ended the round
                    return None
                if error.code() != grpc.StatusCode.ALREADY_EXISTS:  # then only the receipt was lost
                    problem, self._used = error.details(), -math.inf
                    if error.code() == grpc.StatusCode.UNAVAILABLE:
                        continue
                    break
            self._used = time.perf_counter()
            return self._used - attempted
        # An emulated offload fails only while its run is ending, and the run itself says why.
        level = logging.WARNING if self._authority else logging.DEBUG
        _log.log(level, "the offload to %s failed: %s", self.address, problem)
        return None

    def _pieces(
        self, header: Header, samples: Records, positions: Array, over_s: float
    ) -> Iterator[Piece]:
        yield Piece(header=header)
        total, done, keep_pace = len(positions) * samples.dtype.itemsize, 0, keeping_pace(over_s)
        size = min(PIECE_BYTES, 1 + int(total * _PACED_PIECE_S / over_s)) if over_s else PIECE_BYTES
        block = max(_BLOCK_BYTES // samples.dtype.itemsize, 1)
        for first in range(0, len(positions), block):
            content = samples[positions[first : first + block]].view(np.uint8)
            for start in range(0, len(content), size):
                piece = content[start : start + size].tobytes()
                done += len(piece)
                keep_pace(done / total)
                yield Piece(samples=piece)


uplink_to = lru_cache(maxsize=1)(Uplink)  # emulated devices in one process share a channel


def _target(host: str, port: int) -> str:
    """An address that answers. gRPC's own resolver does not ask the system, and misses mDNS."""
    with socket.create_connection((host, port), _CONNECT_S) as probe:
        ip, _, *more = probe.getpeername()
    if not more:
        return f"ipv4:{ip}:{port}"
    zone = f"%25{more[1]}" if more[1] else ""  # a link-local address needs its interface
    return f"ipv6:[{ip.partition('%')[0]}{zone}]:{port}"
