"""The only way from the network into SuperLink. It lets the fleet routes through, and no other."""

import asyncio
import logging
import re
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial

from flwr.common.serde import message_to_proto
from flwr.proto.fleet_pb2 import (
    ActivateNodeRequest,
    PullMessagesRequest,
    PullMessagesResponse,
    PushMessagesRequest,
)
from flwr.supercore.object_store import NoObjectInStoreError
from flwr.superlink.routers.fleet.node_auth import authenticate_node
from google.protobuf.message import DecodeError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._protocol.join import NOT_INVITED
from . import shortcut
from .clocks import clock_problem
from .link_state import LinkState, Progress

_ROUTES = re.compile(
    "/v1/fleet/((de)?activate-node|send-node-heartbeat|(pull|push)-(messages|object)"
    "|get-run|get-fab|confirm-message-received)"
)
_OWN_ROUTES = (shortcut.PATH, shortcut.PIECE_PATH)
_BLOCK_BYTES = 2**18
_MOST_BYTES = 6 * 2**20  # Flower cuts weights into objects of 5 MiB
_HOLD_S = 2.0

_log = logging.getLogger(__name__)


class Gate:
    """An ASGI app in front of SuperLink's, whose own node authentication then applies."""

    def __init__(
        self, superlink: ASGIApp, state: LinkState, read_invitations: Callable[[], None]
    ) -> None:
        self._superlink = superlink
        self._state = state
        self._read_invitations = read_invitations
        self._mail: defaultdict[int, asyncio.Event] = defaultdict(asyncio.Event)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._wrong_clocks: set[int] = set()

    def announce_mail(self, node_id: int) -> None:
        if self._loop:
            self._loop.call_soon_threadsafe(lambda: self._mail[node_id].set())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._loop = asyncio.get_running_loop()
        body = bytearray()
        try:
            request = Request({**scope, "app": self._superlink}, receive)
            answer = await self._inspect(request, body)
        except (DecodeError, ValueError, struct.error):
            answer = _refuse(400, "the request is not Flower's protobuf")
        except HTTPException as error:
            answer = _refuse(error.status_code, error.detail)
        except ClientDisconnect:
            return
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await (answer or self._superlink)(scope, replay, send)

    async def _inspect(self, request: Request, body: bytearray) -> Response | None:
        """The answer, or None to leave the request to Flower."""
        path = request.scope["path"]
        if request.method != "POST" or not (path in _OWN_ROUTES or _ROUTES.fullmatch(path)):
            return _refuse(403, "only Flower's fleet routes are open, to invited devices")
        async for chunk in request.stream():
            body += chunk
            if len(body) > _MOST_BYTES:
                return _refuse(413, f"a request may have at most {_MOST_BYTES} bytes")

        if path in _OWN_ROUTES:
            pull, *parts = shortcut.split(bytes(body))
            request.state.protobuf_request = pulling = PullMessagesRequest.FromString(pull)
            authenticate_node(request)
            if path == shortcut.PATH:
                return await self._exchange(request, pulling.node.node_id, parts)
            question, place, piece = parts
            offset, size = shortcut.PLACE.unpack(place)
            has = self._state.store_piece(
                pulling.node.node_id, question.decode(), offset, size, piece
            )
            return Response(has.to_bytes(8))
        if path.endswith("/activate-node"):
            self._read_invitations()
            key = ActivateNodeRequest.FromString(bytes(body)).public_key
            if (node_id := self._state.get_node_id_by_public_key(key)) is None:
                return _refuse(403, NOT_INVITED)
            self._note_clock(node_id, clock_problem(request.headers, key))
        elif path.endswith("/push-messages"):
            # Flower authenticates the request's node, but not the sender that a message names.
            pushed = PushMessagesRequest.FromString(bytes(body))
            senders = [message.metadata.src_node_id for message in pushed.messages_list]
            if senders != [pushed.node.node_id] or len(pushed.message_object_trees) != 1:
                return _refuse(403, "a device may send one reply, under its own name")
        elif path.endswith("/pull-messages"):
            node_id = PullMessagesRequest.FromString(bytes(body)).node.node_id
            await self._hold(node_id, partial(self._state.has_mail, node_id))
        return None

    async def _exchange(self, request: Request, node_id: int, reply: list[bytes]) -> Response:
        state = self._state
        if reply:
            state.store_whole_reply(node_id, reply[0].decode(), shortcut.by_id(reply[1:]))
        await self._hold(node_id, partial(state.unanswered, node_id))
        with suppress(NoObjectInStoreError):  # it may be withdrawn at any moment
            header = state.unanswered(node_id)
            if header and (contents := state.contents(header.metadata.message_id)):
                pulled = PullMessagesResponse(
                    messages_list=[message_to_proto(header)],
                    message_object_trees=[
                        state.object_store.get_object_tree(header.metadata.message_id)
                    ],
                )
                pieces = shortcut.framed([pulled.SerializeToString(), *contents.values()])
                return self._from(request, header.metadata.message_id, pieces)
        return Response()

    def _from(self, request: Request, message_id: str, pieces: list[bytes]) -> Response:
        """The message from where the device says that it was cut."""
        has_id, _, has = request.headers.get(shortcut.HEADER, "").partition(":")
        size = sum(map(len, pieces))
        first = int(has) if has_id == message_id and 0 <= int(has) < size else 0
        headers = {shortcut.HEADER: f"{message_id}:{first}", "content-length": str(size - first)}
        if size <= _BLOCK_BYTES:
            return Response(shortcut.stretch(pieces, first, size), headers=headers)

        async def blocks() -> AsyncIterator[bytes]:
            for start in range(first, size, _BLOCK_BYTES):
                self._state.note_progress(message_id, Progress("download", start, size))
                yield shortcut.stretch(pieces, start, _BLOCK_BYTES)
            self._state.note_progress(message_id, Progress("download", size, size))

        return StreamingResponse(blocks(), headers=headers)

    async def _hold(self, node_id: int, mail: Callable[[], object]) -> None:
        """Answer a poll when there is mail. Devices then react at once, and idle at no cost."""
        if node_id in self._state.nodes and not mail():
            self._mail[node_id].clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._mail[node_id].wait(), _HOLD_S)

    def _note_clock(self, node_id: int, problem: str | None) -> None:
        """Flower refuses such a node without a word. It tries every second, so say it once."""
        if not problem:
            self._wrong_clocks.discard(node_id)
        elif node_id not in self._wrong_clocks:
            self._wrong_clocks.add(node_id)
            _log.warning("%s is refused: %s", self._state.nodes[node_id].name, problem)


def _refuse(status: int, reason: str) -> Response:
    return JSONResponse({"detail": reason}, status, headers={"connection": "close"})
