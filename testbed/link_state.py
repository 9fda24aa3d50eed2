"""SuperLink's state with mecfl's rules for nodes, and a Grid that works on it directly."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flwr.app import Error, Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import (
    HEARTBEAT_MIN_INTERVAL,
    NOOP_ACCOUNT_NAME,
    NOOP_FLWR_AID,
    ErrorCode,
)
from flwr.proto.message_pb2 import ObjectTree
from flwr.proto.node_pb2 import NodeInfo
from flwr.server.superlink.linkstate import InMemoryLinkState
from flwr.supercore.constant import NOOP_FEDERATION_ID, TaskType
from flwr.supercore.fab import Fab
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.object_store import NoObjectInStoreError, ObjectStoreFactory
from flwr.superlink.federation import NoOpFederationManager

from .. import __version__
from .grid import OwnGrid, set_id

OFFLINE_AFTER_S = 10.0  # of silence from `mecfl device`, which beats every second
_TAKEOVER_AFTER_S = 2.5  # a restarted device need not wait until its old self counts as offline


class LinkState(InMemoryLinkState):
    def __init__(self) -> None:
        super().__init__(NoOpFederationManager(), ObjectStoreFactory().store())
        self.most_objects: dict[str, int] = {}  # in the reply to each open message
        self._heard: dict[int, float] = {}

    def admit_only(self, invited: dict[bytes, str]) -> None:
        with self.lock:
            for key, node_id in list(self.node_public_key_to_node_id.items()):
                if key not in invited:
                    self.delete_node(NOOP_FLWR_AID, node_id)
                    del self.node_public_key_to_node_id[key]
            for key in invited.keys() - self.node_public_key_to_node_id.keys():
                self.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, key, 0, name=invited[key])

    def has_mail(self, node_id: int) -> bool:
        with self.lock:
            stored = (message.metadata for message in self.message_ins_store.values())
            return any(m.dst_node_id == node_id and not m.delivered_at for m in stored)

    def activate_node(self, node_id: int, heartbeat_interval: float) -> bool:
        with self.lock:
            if time.monotonic() - self._heard.get(node_id, 0) > _TAKEOVER_AFTER_S:
                self.deactivate_node(node_id)
            activated = super().activate_node(node_id, heartbeat_interval)
            return activated and self.acknowledge_node_heartbeat(node_id, heartbeat_interval)

    def acknowledge_node_heartbeat(self, node_id: int, heartbeat_interval: float) -> bool:
        self._heard[node_id] = time.monotonic()
        if heartbeat_interval == HEARTBEAT_MIN_INTERVAL:  # Flower waits for two intervals
            heartbeat_interval = OFFLINE_AFTER_S / 2
        return super().acknowledge_node_heartbeat(node_id, heartbeat_interval)

    def store_message_and_object_tree(
        self, message: Message, object_tree: ObjectTree, session_id: str
    ) -> tuple[bool, list[str]]:
        """From a node, take only a reply that is wanted and no larger than the question."""
        most = self.most_objects.get(message.metadata.reply_to_message_id, 0)
        stored, missing = False, list[str]()
        fits = len(list(iterate_object_tree(object_tree))) <= most
        if fits and object_tree.object_id == message.metadata.message_id:
            stored, missing = super().store_message_and_object_tree(
                message, object_tree, session_id
            )
        if not missing:
            self._cleanup_push_session(session_id, cleanup_messages=False)
        return stored, missing

    def discard(self, message_id: str) -> None:
        """Free a message, its reply and their objects, however far either has come."""
        with self.lock:
            self.most_objects.pop(message_id, None)
            reply_id = self.message_ins_id_to_message_res_id.get(message_id, "")
            self.delete_messages({message_id})
        if session_id := self._object_push_session_by_root.get(reply_id):
            self._cleanup_push_session(session_id, cleanup_messages=False)
        self.object_store.delete(message_id)
        self.object_store.delete(reply_id)


@dataclass(frozen=True)
class _Sent:
    header: Message
    since: str  # when its node came online


class LinkGrid(OwnGrid):
    """With the ServerApp in SuperLink's process, no control or runtime route is ever served."""

    def __init__(self, state: LinkState, bundle: bytes, on_mail: Callable[[int], None]) -> None:
        bundle_hash = state.store_fab(Fab("", bundle, {}))  # only a stock SuperNode fetches it
        run_id = state.create_run(
            "mecfl/mecfl",
            __version__,
            bundle_hash,
            {},
            NOOP_FEDERATION_ID,
            None,
            NOOP_FLWR_AID,
            TaskType.SERVER_APP,
        )
        task_id = state.get_run_info(run_ids=[run_id])[0].primary_task_id or 0
        state.claim_task(task_id)
        state.activate_task(task_id)
        state.task_token_store.clear()  # the token's expiry would end the run
        super().__init__(run_id, task_id)
        self._state = state
        self._on_mail = on_mail
        self._sent: dict[str, _Sent] = {}

    def get_node_ids(self) -> list[int]:
        return list(self._state.get_nodes(self.run.run_id))

    def get_nodes(self) -> Iterable[NodeInfo]:
        return [self._state.nodes[node_id] for node_id in self.get_node_ids()]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        state, ids = self._state, []
        with no_object_id_recompute():
            for message in messages:
                set_id(message, message_id := message.object_id)
                node_id, objects = message.metadata.dst_node_id, get_all_nested_objects(message)
                for object_id in state.object_store.preregister(
                    self.run.run_id, get_object_tree(message)
                ):
                    state.object_store.put(object_id, objects[object_id].deflate())
                header = remove_content_from_message(message)
                self._sent[message_id] = _Sent(header, state.nodes[node_id].last_activated_at)
                state.most_objects[message_id] = (
                    len(list(iterate_object_tree(get_object_tree(message)))) + 2
                )
                state.store_message_ins(header)
                self._on_mail(node_id)
                ids.append(message_id)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """The replies that are complete. One that is half pushed holds nothing up."""
        online = {node.node_id: node.last_activated_at for node in self.get_nodes()}
        replies = []
        for message_id in message_ids:
            sent = self._sent[message_id]
            reply = self._reply(sent.header)
            if not reply and online.get(sent.header.metadata.dst_node_id) != sent.since:
                gone = Error(ErrorCode.NODE_UNAVAILABLE, "it has gone offline or restarted")
                reply = Message(gone, reply_to=sent.header)
            if reply:
                replies.append(reply)
                self.withdraw([message_id])
        return replies

    def withdraw(self, message_ids: Iterable[str]) -> None:
        for message_id in message_ids:
            del self._sent[message_id]
            self._state.discard(message_id)

    def _reply(self, question: Message) -> Message | None:
        store = self._state.object_store
        reply_id = self._state.message_ins_id_to_message_res_id.get(question.metadata.message_id)
        if reply_id is None:
            return None
        try:
            ids = [tree.object_id for tree in iterate_object_tree(store.get_object_tree(reply_id))]
        except NoObjectInStoreError:
            return None
        contents = {object_id: store.get(object_id) or b"" for object_id in ids}
        if not all(contents.values()):
            return None
        try:
            reply = inflate_object_from_contents(reply_id, contents)
            assert isinstance(reply, Message)
            # The sender wrote the metadata inside. The question's says who that really was.
            if reply.has_error():
                return Message(reply.error, reply_to=question)
            return Message(reply.content, reply_to=question)
        except Exception:  # Flower's decoders raise whatever the bytes lead them to
            return Message(
                Error(ErrorCode.UNKNOWN, "its reply cannot be decoded"), reply_to=question
            )
