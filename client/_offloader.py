"""The side channel, as mecfl's own client uses it."""

import logging
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from ..common._array import Array
from ..common._data.dataset import Samples, blocks
from ..common._data.logs.windows import Windows
from ..common._errors import InputError
from ..common._protocol.join import SIDE_CHANNEL_ADVICE
from ..common._protocol.messages import Instruction, Job, Past
from ._data import DeviceData
from ._memory import Memory
from ._offload.exposure import Cap, WindowCap
from ._offload.sender import Sender
from ._offload.uplink import Uplink
from ._owner import OTHER_SUPERLINK
from ._stores import Store

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _AsRecords:
    samples: Samples
    dtype: np.dtype[np.void]

    def __getitem__(self, positions: Array) -> Array:
        chosen, records = self.samples.subset(positions), np.empty(len(positions), self.dtype)
        for block in blocks(chosen):
            records["x"][block], records["y"][block] = chosen.take(block)
        return records


class Offloader:
    def __init__(
        self,
        job: Job,
        name: str,
        data: DeviceData,
        store: Store,
        uplink: Uplink,
        max_exposure: float,
    ) -> None:
        """The lower of `max_exposure` and the job's holds."""
        self._job = job
        self._data = data
        self._store = store
        self._uplink = uplink
        share = max_exposure if job.max_exposure is None else min(max_exposure, job.max_exposure)
        self._records = _AsRecords(data.samples, job.spec.record)
        limits = share, job.seed, name, data.places, data.allowed
        self._cap = Cap(*limits)
        if isinstance(data.samples, Windows):
            size = job.spec.record.itemsize
            self._cap = WindowCap(*limits, windows=data.samples, sample_bytes=size)

    def problem(self, memory: Memory, *, afresh: bool = False) -> str | None:
        """Why the side channel cannot be used. A device that may send nothing never opens it."""
        problem = self._uplink.connect(afresh=afresh) if memory.profile.max_offload else None
        if problem:
            advice = f"Note that {OTHER_SUPERLINK}" if self._job.emulation else SIDE_CHANNEL_ADVICE
            _log.warning("no samples can be offloaded: %s. %s", problem, advice)
        return problem

    def room(self, memory: Memory) -> tuple[int, int]:
        """How many samples it may offload in a round, and how many rows have ever left."""
        sender = self._sender(memory)
        # Rows may have left while the device had no folder, or was killed.
        self._store.list_exposed(sender.left, is_catching_up=True)
        return sender.most, sender.exposed

    def choose(self, count: int, round_: int, memory: Memory) -> Array:
        """The positions of the samples that leave. They are on record before they are sent."""
        if not count:
            return np.zeros(0, dtype=int)
        sender = self._sender(memory)
        leaving = sender.choose(count, round_, reuse=self._job.reuse)
        self._store.list_exposed(sender.left)
        memory.change(exposed=sender.exposed)
        return self._with_labels(leaving)

    def send(
        self, instruction: Instruction, leaving: Array, memory: Memory, over_s: float
    ) -> Future[float | None] | None:
        """Start to send what the edge does not have yet. With no ticket, nothing goes."""
        if instruction.ticket is None:
            return None
        ticket, held, timeout_s = instruction.ticket, instruction.held, instruction.timeout_s
        return self._sender(memory).send(ticket, leaving, held, over_s, timeout_s)

    def repeat(self, past: Past, memory: Memory) -> None:
        """An emulated device of a resumed run repeats its draws, and restores the edge's store."""
        for round_, offloaded in past.offloads:
            self.choose(offloaded, round_, memory)
        if past.ticket:
            held = self.choose(past.held, 0, memory)
            if self._sender(memory).send(past.ticket, held).result() is None:
                raise InputError("the samples that the edge held did not reach it again")

    def _with_labels(self, chosen: Array) -> Array:
        """A private device chooses blind to labels. For one that has none, another goes twice."""
        if self._data.has_label is None:
            return chosen
        is_usable = self._data.usable[chosen]
        if not is_usable.any():
            return chosen[:0]
        return np.where(is_usable, chosen, np.resize(chosen[is_usable], len(chosen)))

    def _sender(self, memory: Memory) -> Sender:
        return Sender(self._records, self._uplink, self._cap, self._store.exposure(memory))
