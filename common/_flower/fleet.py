"""A resident node's connection to SuperLink: Flower's fleet protocol, TLS and authentication.

Flower's own connection ends the process on any error, and a device must outlive its server.
"""

import ssl
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import cast

import httpx
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from flwr.app import Message
from flwr.common.constant import HEARTBEAT_MIN_INTERVAL
from flwr.proto import fleet_pb2
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.supercore.inflatable import inflatable_object as objects
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supercore.protobuf.client import ProtobufRequestContext
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from .._errors import InputError
from .._heap import give_back
from .._protocol.addresses import address
from .._protocol.join import NOT_INVITED, Join
from . import shortcut, transfers
from .messages import set_id

_BEAT_S = 1.0
_HOST_MISMATCH = (62, 64)  # OpenSSL's codes for a name and for an address
_CLOCK_WRONG = (9, 10)  # not valid yet, or no longer


class DisconnectedError(Exception):
    """The server cannot be used just now. The message says what the device is waiting for."""


class OlderServerError(InputError):
    """The server is of a release that lacks the shortcut."""


class _Client(FleetHttpClient):
    def __init__(self, url: str, signer: NodeAuthHttpInterceptor, tls: ssl.SSLContext) -> None:
        """Flower's own would read proxy settings, and follow them and redirects to other hosts."""
        self._base_url, self._interceptors, self._retry_invoker = url, (signer,), None
        self._signer = signer
        timeout = httpx.Timeout(transfers.STALL_S, connect=10)
        self._client = httpx.Client(verify=tls, timeout=timeout, trust_env=False)

    @contextmanager
    def post(
        self, node: Node, path: str, parts: list[bytes], headers: dict[str, str]
    ) -> Iterator[httpx.Response]:
        """Its response is read as it comes."""
        pull = fleet_pb2.PullMessagesRequest(node=node)
        body = shortcut.joined([pull.SerializeToString(), *parts])
        url, client = self._base_url + path, self._client
        request = client.build_request("POST", url, content=body, headers=headers)
        context = ProtobufRequestContext(path, pull, request)
        with closing(
            self._signer.intercept(context, lambda _: client.send(request, stream=True))
        ) as response:
            if response.status_code == httpx.codes.FORBIDDEN:
                raise OlderServerError(
                    "the server runs an older mecfl; install the same one on both"
                )
            yield response.raise_for_status()


class Fleet:
    def __init__(self, join: Join) -> None:
        self._join = join
        self.address = address(join.host, join.port)
        try:
            key = load_ssh_private_key(join.key.encode(), None)
            assert isinstance(key, ec.EllipticCurvePrivateKey)
            tls = ssl.create_default_context(cadata=join.authority) if join.authority else None
            assert tls
        except (ValueError, TypeError, AssertionError, UnsupportedAlgorithm, ssl.SSLError):
            raise InputError(
                f"the join file's key or certificate is damaged. {self._invite_again()}"
            ) from None
        self._public_key = public_key_to_bytes(key.public_key())
        signer = NodeAuthHttpInterceptor(key, key.public_key())
        self._client = _Client(f"https://{self.address}", signer, tls)
        self._node = Node()
        self._reply: tuple[str, list[bytes]] = "", []  # its question's id, and its objects
        self._transfers = transfers.Transfers(lambda *call: self._client.post(self._node, *call))

    @contextmanager
    def session(self) -> Iterator[int]:
        """Be online, and give the node's id. Raises DisconnectedError if that ends or fails."""
        over = threading.Event()
        try:
            self._node = Node(node_id=self._activate())
            try:
                threading.Thread(target=self._beat, args=(self._node, over), daemon=True).start()
                yield self._node.node_id
            finally:
                over.set()
                with suppress(httpx.HTTPError):
                    leaving = fleet_pb2.DeactivateNodeRequest(node_id=self._node.node_id)
                    self._client.DeactivateNode(leaving)
        except httpx.HTTPError as error:
            raise self._explain(error) from None

    def receive(self) -> Message | None:
        """Send the reply that was left, and give the next message if one comes soon."""
        (question, sent), self._reply = self._reply, ("", [])
        if not (parts := self._transfers.exchange(question, sent)):
            return None
        tree = fleet_pb2.PullMessagesResponse.FromString(parts.pop(0)).message_object_trees[0]
        contents, size = shortcut.by_id(parts), sum(map(len, parts))
        parts.clear()  # so that each object is freed once it is read
        give_back(size)
        message = cast(Message, inflate_object_from_contents(tree.object_id, contents))
        set_id(message, tree.object_id)
        give_back(size)
        return message

    def leave(self, reply: Message) -> None:
        """It goes with the next `receive` or `flush`."""
        with objects.no_object_id_recompute():
            nested = objects.get_all_nested_objects(reply)
            contents = [nested.pop(reply.object_id).deflate()]
            contents += (part.deflate() for part in nested.values())
        self._reply = reply.metadata.reply_to_message_id, contents

    def flush(self) -> None:
        (question, sent), self._reply = self._reply, ("", [])
        self._transfers.upload(question, sent)

    def _activate(self) -> int:
        request = fleet_pb2.ActivateNodeRequest(
            public_key=self._public_key, heartbeat_interval=HEARTBEAT_MIN_INTERVAL
        )
        try:
            return self._client.ActivateNode(request).node_id
        except httpx.HTTPStatusError as error:
            if NOT_INVITED in error.response.text:
                raise InputError(
                    f"the server at {self.address} refuses {self._join.name}: its invitation was "
                    f"revoked or replaced. {self._invite_again()}"
                ) from None
            if error.response.status_code == httpx.codes.UNAUTHORIZED:
                raise DisconnectedError(
                    "this machine's clock to agree with the server's, which says how far off it is"
                ) from None
            raise DisconnectedError(
                f"another device with the join file of {self._join.name} to stop"
            ) from None

    def _beat(self, node: Node, over: threading.Event) -> None:
        beat = SendNodeHeartbeatRequest(node=node, heartbeat_interval=HEARTBEAT_MIN_INTERVAL)
        while not over.wait(_BEAT_S):
            with suppress(httpx.HTTPError):  # the next poll finds out what is wrong
                self._client.SendNodeHeartbeat(beat)

    def _explain(self, error: BaseException) -> Exception:
        cause: BaseException | None = error
        while cause and not isinstance(cause, ssl.SSLCertVerificationError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(error, httpx.ReadTimeout | httpx.WriteTimeout):
            return DisconnectedError(f"the link to {self.address}, which has stalled")
        if not isinstance(cause, ssl.SSLCertVerificationError):
            return DisconnectedError(f"the server at {self.address}")
        if cause.verify_code in _CLOCK_WRONG:
            return DisconnectedError("this machine's clock to be set")
        if cause.verify_code in _HOST_MISMATCH:
            return InputError(
                f"the server's certificate does not name {self._join.host}. {self._invite_again()}"
            )
        return InputError(
            f"the server at {self.address} is not signed by the join file's authority: it is "
            f"another server, or has new keys. {self._invite_again()}"
        )

    def _invite_again(self) -> str:
        join = self._join
        return f"Get a new join file: on the server, `mecfl invite {join.name} host={join.host}`"
