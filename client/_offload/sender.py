"""The device's end of the side channel: it sends samples with a ticket, within a cap and a record.

sender = Sender(samples, Uplink(host, port), Cap(0.1), RunRecord(state, len(samples)))
leaving = sender.choose(count)
sender.send(ticket, leaving).result()
"""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import numpy as np

from ...common._array import Array
from ...common._protocol.offload_pb2 import Header
from .exposure import Cap
from .record import DiskRecord, RunRecord
from .uplink import Records, Uplink

# One thread for each emulated device that is sending. They start only when they are needed.
_BACKGROUND = ThreadPoolExecutor(100_000, "uplink")


class Sender:
    """It reads the record once, and again when it chooses. So make one for each round."""

    def __init__(
        self, samples: Records, uplink: Uplink, cap: Cap, record: DiskRecord | RunRecord
    ) -> None:
        self._samples = samples
        self._uplink = uplink
        self._cap = cap
        self._record = record

    @cached_property
    def left(self) -> Array:
        """A mask of the record's rows that have ever left."""
        with self._record.edit() as left:
            return left

    @property
    def exposed(self) -> int:
        """How many rows of these samples have ever left."""
        return self._cap.exposed(self.left)

    @property
    def most(self) -> int:
        """How many samples may be at the edge in one round."""
        return self._cap.most(self.left)

    def choose(self, count: int, round_: int = 0, *, reuse: bool = False) -> Array:
        """The positions of `count` samples, or of fewer at the cap. They are then on record."""
        if not count:
            return np.zeros(0, dtype=int)
        with self._record.edit() as left:
            leaving = self._cap.take(left, count, round_, reuse)
        self.left = left
        return leaving

    def send(
        self,
        ticket: str,
        leaving: Array,
        held: int = 0,
        over_s: float = 0.0,
        timeout_s: float | None = None,
    ) -> Future[float | None]:
        """Start to send chosen samples, but for the first `held`, which the edge has kept.

        The result is that of `Uplink.send`.
        """
        if not self._cap.is_recorded(self.left, leaving):
            raise ValueError("a sample may leave only once `choose` has put it on record")
        unsent = leaving[held:]
        header = Header(
            offloaded=len(leaving),
            sent=len(unsent),
            exposed=self.exposed,
            sample_bytes=self._samples.dtype.itemsize,
        )
        return _BACKGROUND.submit(
            self._uplink.send, ticket, header, self._samples, unsent, over_s, timeout_s
        )
