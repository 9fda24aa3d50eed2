"""The device's end of the side channel. `Uplink.send` is the only place where samples leave."""

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import lru_cache

import grpc
import numpy as np

from ...common._data.dataset import Dataset
from ...common._pacing import keeping_pace
from ...common._protocol.join import SERVER_NAME
from ...common._protocol.messages import TICKET_KEY
from ...common._protocol.offload_pb2 import Header, Piece
from ...common._protocol.offload_pb2_grpc import OffloadStub

PIECE_BYTES = 2**18
_PACED_PIECE_S = 0.05
_RETRY_AFTER_S = (0.2, 0.5, 1.0)
_OPTIONS = [
    ("grpc.enable_http_proxy", 0),  # samples go to the edge and nowhere else
    ("grpc.use_local_subchannel_pool", 1),  # so a new channel forgets an old one's back-off
    ("grpc.min_reconnect_backoff_ms", 3000),  # gRPC's name for the time allowed to connect
]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Uplink:
    address: str
    authority: str | None  # None is plain text, for an emulation on loopback
    record: np.dtype[np.void]

    def send(
        self, ticket: str, header: Header, data: Dataset, over_s: float, timeout_s: float | None
    ) -> float | None:
        """Stream `data`, spread over `over_s` seconds. Gives the time that it took, or None."""
        started = time.monotonic()
        for pause_s in (*_RETRY_AFTER_S, None):
            attempted = time.monotonic()
            left_s = timeout_s and timeout_s - (attempted - started)
            try:
                with self._channel() as channel:
                    pieces = self._pieces(header, data, over_s)
                    OffloadStub(channel).Upload(pieces, left_s, [(TICKET_KEY, ticket)])
                return time.monotonic() - attempted
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.ALREADY_EXISTS:  # only the receipt was lost
                    return time.monotonic() - attempted
                if error.code() != grpc.StatusCode.UNAVAILABLE or pause_s is None:
                    _log.warning("the offload to %s failed: %s", self.address, error.details())
                    break
                time.sleep(pause_s)
        return None

    def _channel(self) -> AbstractContextManager[grpc.Channel]:
        if self.authority is None:
            return nullcontext(_shared_channel(self.address))
        # A new one each time, so that no router can drop it while it idles.
        credentials = grpc.ssl_channel_credentials(self.authority.encode())
        options = [*_OPTIONS, ("grpc.ssl_target_name_override", SERVER_NAME)]
        return grpc.secure_channel(self.address, credentials, options)

    def _pieces(self, header: Header, data: Dataset, over_s: float) -> Iterator[Piece]:
        yield Piece(header=header)
        total, done, keep_pace = len(data) * self.record.itemsize, 0, keeping_pace(over_s)
        size = min(PIECE_BYTES, 1 + int(total * _PACED_PIECE_S / over_s)) if over_s else PIECE_BYTES
        for block in data.blocks():
            x, y = data.take(block)
            records = np.empty(len(y), self.record)
            records["x"], records["y"] = x, y
            content = records.view(np.uint8)
            for start in range(0, len(content), size):
                piece = content[start : start + size].tobytes()
                done += len(piece)
                keep_pace(done / total)
                yield Piece(samples=piece)


@lru_cache(maxsize=1)
def _shared_channel(address: str) -> grpc.Channel:
    return grpc.insecure_channel(address, _OPTIONS)
