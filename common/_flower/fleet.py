"""A resident node's connection to SuperLink: Flower's fleet protocol, TLS and authentication.

Flower's own connection ends the process on any error, and a device must outlive its server.
"""

import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, cast

import httpx
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import HEARTBEAT_MIN_INTERVAL
from flwr.common.serde import message_to_proto
from flwr.proto import fleet_pb2
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.node_pb2 import Node
from flwr.supercore.inflatable import inflatable_object as objects
from flwr.supercore.inflatable import inflatable_protobuf_utils as transport
from flwr.supercore.inflatable import inflatable_utils as transfer
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supercore.protobuf.client import ProtobufRequestContext
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from .._errors import InputError
from .._protocol.addresses import address
from .._protocol.join import NOT_INVITED, Join
from . import shortcut
from .messages import set_id

_BEAT_S = 1.0
_RETRY_AFTER_S = (0.3, 1.0, 3.0)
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
        timeout = httpx.Timeout(30, connect=5)
        self._client = httpx.Client(verify=tls, timeout=timeout, trust_env=False)

    def exchange(self, pull: fleet_pb2.PullMessagesRequest, reply: list[bytes]) -> list[bytes]:
        body = shortcut.joined([pull.SerializeToString(), *reply])
        request = self._client.build_request("POST", self._base_url + shortcut.PATH, content=body)
        response = self._send(ProtobufRequestContext(shortcut.PATH, pull, request))
        if response.status_code == httpx.codes.FORBIDDEN:
            raise OlderServerError("the server runs an older mecfl; install the same one on both")
        return shortcut.split(response.raise_for_status().content)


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
        except (httpx.HTTPError, transfer.ObjectPullError) as error:
            raise self._explain(error) from None

    def receive(self, reply: Message | None = None) -> Message | None:
        """Send `reply`, and give the next message. The server holds on a while if it has none."""
        exchange = partial(self._client.exchange, fleet_pb2.PullMessagesRequest(node=self._node))
        parts = self._as_parts(reply) if reply else []
        if not (answer := _patiently(exchange, parts) if parts else exchange([])):
            return None
        pulled = fleet_pb2.PullMessagesResponse.FromString(answer[0])
        route = (self._node, pulled.messages_list[0].metadata.run_id)
        tree = pulled.message_object_trees[0]
        if contents := shortcut.by_id(answer[1:]):
            message = cast(Message, transfer.inflate_object_from_contents(tree.object_id, contents))
        else:
            pull = partial(_patiently, self._client.PullObject)
            message = transfer.pull_and_inflate_object_from_tree(
                tree,
                transport.make_pull_object_fn_protobuf(pull, *route),
                lambda _: None,  # the server frees a message when it has the reply
                return_type=Message,
            )
        set_id(message, tree.object_id)
        return message

    def send(self, reply: Message) -> None:
        """On Flower's own routes, which take a reply of any size and wait for no message."""
        with objects.no_object_id_recompute():
            set_id(reply, reply.object_id)
            request = fleet_pb2.PushMessagesRequest(
                node=self._node,
                messages_list=[message_to_proto(remove_content_from_message(reply))],
                message_object_trees=[objects.get_object_tree(reply)],
            )
            pushed = _patiently(self._client.PushMessages, request)
            push = transport.make_push_object_fn_protobuf(
                partial(_patiently, self._client.PushObject),
                self._node,
                reply.metadata.run_id,
                pushed.session_id,
            )

            def push_if_wanted(object_id: str, content: bytes) -> None:
                # Equal objects are stored once. If another device's completes this reply, the
                # server is done with it before the rest arrives.
                with suppress(transfer.ObjectPushError):
                    push(object_id, content)

            wanted = set(pushed.objects_to_push)
            transfer.push_objects(
                objects.get_all_nested_objects(reply), push_if_wanted, object_ids_to_push=wanted
            )

    def _as_parts(self, reply: Message) -> list[bytes]:
        """For the shortcut. A reply that is too large for it is sent here, and has no parts."""
        with objects.no_object_id_recompute():
            nested = objects.get_all_nested_objects(reply)
            contents = [nested.pop(reply.object_id).deflate()]
            contents += (part.deflate() for part in nested.values())
        if sum(map(len, contents)) <= shortcut.MOST_BYTES:
            return [reply.metadata.reply_to_message_id.encode(), *contents]
        self.send(reply)
        return []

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


def _patiently(call: Callable[[Any], Any], request: object) -> Any:
    """Ride out a short gap in the network, which would otherwise cost the round."""
    for pause_s in _RETRY_AFTER_S:
        with suppress(httpx.TransportError):
            return call(request)
        time.sleep(pause_s)
    return call(request)
