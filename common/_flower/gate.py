"""The only way from the network into SuperLink. It lets the fleet routes through, and no other."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from flwr.proto.fleet_pb2 import ActivateNodeRequest, PullMessagesRequest, PushMessagesRequest
from google.protobuf.message import DecodeError
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._protocol.join import NOT_INVITED
from .link_state import LinkState

_ROUTES = re.compile(
    "/v1/fleet/((de)?activate-node|send-node-heartbeat|(pull|push)-(messages|object)"
    "|get-run|get-fab|confirm-message-received)"
)
_MOST_BYTES = 6 * 2**20  # Flower cuts weights into objects of 5 MiB
_HOLD_S = 2.0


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

    def announce_mail(self, node_id: int) -> None:
        if self._loop:
            self._loop.call_soon_threadsafe(lambda: self._mail[node_id].set())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._loop = asyncio.get_running_loop()
        body = bytearray()
        try:
            refusal = await self._inspect(Request(scope, receive), body)
        except DecodeError:
            refusal = _refuse(400, "the request is not Flower's protobuf")
        except ClientDisconnect:
            return
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await (refusal or self._superlink)(scope, replay, send)

    async def _inspect(self, request: Request, body: bytearray) -> Response | None:
        path = request.scope["path"]
        if request.method != "POST" or not _ROUTES.fullmatch(path):
            return _refuse(403, "only Flower's fleet routes are open, to invited devices")
        async for chunk in request.stream():
            body += chunk
            if len(body) > _MOST_BYTES:
                return _refuse(413, f"a request may have at most {_MOST_BYTES} bytes")

        if path.endswith("/activate-node"):
            self._read_invitations()
            key = ActivateNodeRequest.FromString(bytes(body)).public_key
            if self._state.get_node_id_by_public_key(key) is None:
                return _refuse(403, NOT_INVITED)
        elif path.endswith("/push-messages"):
            # Flower authenticates the request's node, but not the sender that a message names.
            pushed = PushMessagesRequest.FromString(bytes(body))
            senders = [message.metadata.src_node_id for message in pushed.messages_list]
            if senders != [pushed.node.node_id] or len(pushed.message_object_trees) != 1:
                return _refuse(403, "a device may send one reply, under its own name")
        elif path.endswith("/pull-messages"):
            await self._hold(PullMessagesRequest.FromString(bytes(body)).node.node_id)
        return None

    async def _hold(self, node_id: int) -> None:
        """Answer a poll when there is mail. Devices then react at once, and idle at no cost."""
        if node_id in self._state.nodes and not self._state.has_mail(node_id):
            self._mail[node_id].clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._mail[node_id].wait(), _HOLD_S)


def _refuse(status: int, reason: str) -> Response:
    return JSONResponse({"detail": reason}, status, headers={"connection": "close"})
