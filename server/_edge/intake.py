"""The edge's end of the side channel: tickets, checks, and the samples that it holds in memory."""

import math
import secrets
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import is_not

import grpc
import numpy as np

from ...common._array import Array
from ...common._protocol.addresses import TICKET_KEY
from ...common._protocol.offload_pb2 import Header, Piece, Receipt
from ...common._protocol.offload_pb2_grpc import OffloadServicer

Check = Callable[[Array], str | None]  # what is wrong with an upload's records, if anything

_MOST_RECORD_BYTES = 2**30  # within what NumPy allows


class BadUploadError(Exception):
    """An upload that breaks the protocol."""


class CutShortError(BadUploadError):
    """An upload that ended early, as gRPC shows a broken connection. The device may try again."""


@dataclass
class Ticket:
    """One device's leave to upload once in one round, and what came of it."""

    device: str
    most: int  # samples
    secret: str
    header: Header | None = None
    delivered: bool = False
    refusal: str | None = None
    call: grpc.ServicerContext | None = None
    most_bytes: float = math.inf


class Intake(OffloadServicer):
    """Hands out tickets, and gives the samples that arrived, as NumPy records of one dtype."""

    def __init__(
        self, record: np.dtype[np.void] | None, keep: bool = False, check: Check | None = None
    ) -> None:
        """With `keep`, samples stay from round to round, so that they need not be sent again.

        With no `record`, they are plain bytes of the size that each upload's header gives.
        """
        self._record = record
        self._check = check
        self._keep = keep
        self._changed = threading.Condition()
        self._tickets: dict[str, Ticket] = {}
        self._open = 0  # tickets that are neither delivered nor refused
        self._samples: dict[str, Array] = {}
        self._held: tuple[list[Array], Array] = [], self._joined([])

    def open(self, limits: Mapping[str, int], most_bytes: float = math.inf) -> dict[str, Ticket]:
        """Start a round with a ticket for each device, good for at most that many samples."""
        tickets = {
            name: Ticket(name, most, secrets.token_hex(16), most_bytes=most_bytes)
            for name, most in limits.items()
        }
        with self._changed:
            self._tickets = {ticket.secret: ticket for ticket in tickets.values()}
            self._open = len(tickets)
        return tickets

    def collect(self, tickets: Mapping[str, Ticket], timeout_s: float | None) -> Array:
        """Wait for the uploads, end the round, and give its samples in device-name order."""
        with self._changed:
            self._changed.wait_for(lambda: not self._open, timeout_s)
            self.close()
            parts = [
                self._samples[name][: ticket.header.offloaded]
                for name, ticket in sorted(tickets.items())
                if ticket.delivered and ticket.header
            ]
            if not self._keep:
                self._samples.clear()
        return self._joined(parts)

    def held(self) -> Array:
        """All the samples that are kept. Any stretch of them draws on the devices in proportion."""
        with self._changed:
            parts = [part for _, part in sorted(self._samples.items())]
        if len(parts) != len(self._held[0]) or any(map(is_not, parts, self._held[0])):
            places = np.concatenate([[], *((np.arange(len(p)) + 0.5) / len(p) for p in parts)])
            self._held = parts, self._joined(parts).take(np.argsort(places, kind="stable"))
        return self._held[1]

    def by_device(self) -> dict[str, Array]:
        with self._changed:
            return dict(sorted(self._samples.items()))

    def close(self) -> None:
        """Void the tickets that are still open, and discard what is half uploaded."""
        with self._changed:
            for secret, ticket in list(self._tickets.items()):
                if not ticket.delivered:
                    del self._tickets[secret]
                    if ticket.call:
                        ticket.call.cancel()
            self._open = 0
            self._changed.notify_all()

    def stored(self, device: str) -> int:
        return len(self._samples.get(device, ()))

    def forget(self, device: str) -> None:
        self._samples.pop(device, None)

    def Upload(self, request_iterator: Iterator[Piece], context: grpc.ServicerContext) -> Receipt:
        secret = str(dict(context.invocation_metadata()).get(TICKET_KEY))
        with self._changed:
            ticket = self._valid_ticket(secret, context)
            if ticket.call:  # a retry ends the stalled attempt, so a ticket holds one thread
                ticket.call.cancel()
            ticket.call = context
            stored = self._samples.get(ticket.device, np.empty(0, self._record))
        try:
            header = ticket.header = read_header(request_iterator, ticket.most, len(stored))
            record = self._record
            if record is None:
                record = _plain_record(header, ticket.most_bytes, stored)
            records = read_samples(request_iterator, header.sent, record, self._check)
        except BadUploadError as error:
            with self._changed:
                is_current = ticket.call is context and secret in self._tickets
                if is_current and not isinstance(error, CutShortError):
                    ticket.refusal = str(error)
                    del self._tickets[secret]
                    self._settled()
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        with self._changed:
            self._valid_ticket(secret, context)
            if kept := header.offloaded - header.sent:
                records = np.concatenate([stored[:kept], records])
            self._samples[ticket.device] = records if header.sent else stored
            ticket.header, ticket.delivered, ticket.call = header, True, None
            self._settled()
        return Receipt()

    def _joined(self, parts: Sequence[Array]) -> Array:
        content = np.concatenate([np.empty(0, np.uint8), *(part.view(np.uint8) for part in parts)])
        return content if self._record is None else content.view(self._record)

    def _valid_ticket(self, secret: str, context: grpc.ServicerContext) -> Ticket:
        ticket = self._tickets.get(secret)
        if ticket is None:
            context.abort(
                grpc.StatusCode.UNAUTHENTICATED, "the ticket is wrong, or its round is over"
            )
        if ticket.delivered:
            context.abort(
                grpc.StatusCode.ALREADY_EXISTS, "the ticket is used; its first upload counts"
            )
        return ticket

    def _settled(self) -> None:
        self._open -= 1
        if not self._open:
            self._changed.notify_all()


def read_header(pieces: Iterator[Piece], most: int, stored: int) -> Header:
    first = next(pieces, None)
    if first is None:
        raise CutShortError("the upload is empty")
    if not first.HasField("header"):
        raise BadUploadError("the upload does not start with a header")
    header = first.header
    if header.offloaded > most:
        raise BadUploadError(f"{header.offloaded} samples are more than the ticket's {most}")
    if not 0 <= header.offloaded - header.sent <= stored:
        raise BadUploadError(
            f"{header.sent} new and {stored} kept samples do not make {header.offloaded}"
        )
    return header


def _plain_record(header: Header, most_bytes: float, stored: Array) -> np.dtype[np.void]:
    size = header.sample_bytes
    if not 0 < size <= _MOST_RECORD_BYTES or header.offloaded * size > most_bytes:
        raise BadUploadError("its samples are too large for its part of edge.memory_bytes")
    if len(stored) and stored.itemsize != size:
        raise BadUploadError("its samples have another size than those that the edge has kept")
    return np.dtype((np.void, size))


def read_samples(
    pieces: Iterator[Piece], count: int, record: np.dtype[np.void], check: Check | None
) -> Array:
    size, content = count * record.itemsize, bytearray()
    for piece in pieces:
        if not (samples := piece.samples):
            raise BadUploadError("a piece after the header has no samples")
        if len(content) + len(samples) > size:
            raise BadUploadError(f"the upload has more bytes than its {count} samples")
        content += samples
    if len(content) < size:
        raise CutShortError(f"the upload ends after {len(content)} of {size} bytes")
    records = np.frombuffer(content, record)
    if check and (fault := check(records)):
        raise BadUploadError(fault)
    if not _is_finite(records):
        raise BadUploadError("a sample has NaN or an infinite value")
    return records


def _is_finite(values: Array) -> bool:
    if values.dtype.names:
        return all(_is_finite(values[name]) for name in values.dtype.names)
    return values.dtype.kind not in "fc" or bool(np.isfinite(values).all())
