"""A Grid that works on SuperLink's state directly."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from flwr.app import Error, Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import NOOP_FLWR_AID, ErrorCode
from flwr.proto.node_pb2 import NodeInfo
from flwr.supercore.constant import NOOP_FEDERATION_ID, TaskType
from flwr.supercore.fab import Fab
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
    no_object_id_recompute,
)

from ... import __version__
from .._heap import give_back
from .._protocol.contact import Contact
from .grid import OwnGrid
from .link_state import LinkState
from .messages import LINK_TOO_SLOW, set_id
from .shortcut import OBJECT_BYTES


@dataclass(frozen=True)
class _Sent:
    header: Message
    since: str  # when its node came online
    at: float = field(default_factory=time.perf_counter)


class LinkGrid(OwnGrid):
    """It lets the ServerApp share SuperLink's process, so that no control route need be served."""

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
        self._training_s: dict[int, float] = {}

    def get_node_ids(self) -> list[int]:
        return list(self._state.get_nodes(self.run.run_id))

    def get_nodes(self) -> Iterable[NodeInfo]:
        return [self._state.nodes[node_id] for node_id in self.get_node_ids()]

    def contacts(self) -> dict[str, Contact]:
        """For each device that was ever heard."""
        with self._state.lock:
            online, nodes = set(self.get_node_ids()), self._state.nodes
            return {
                nodes[node].name: Contact(node in online, silent_s, self._training_s.get(node))
                for node, silent_s in self._state.silences_s().items()
            }

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        state, ids = self._state, []
        more = 2 + (8 + self.reply_bytes // OBJECT_BYTES if self.reply_bytes > 2**20 else 0)
        with no_object_id_recompute():
            for message in messages:
                set_id(message, message_id := message.object_id)
                node_id, objects = message.metadata.dst_node_id, get_all_nested_objects(message)
                tree = get_object_tree(message)
                for object_id in state.object_store.preregister(self.run.run_id, tree):
                    state.object_store.put(object_id, objects[object_id].deflate())
                header = remove_content_from_message(message)
                self._sent[message_id] = _Sent(header, state.nodes[node_id].last_activated_at)
                state.most_objects[message_id] = len(list(iterate_object_tree(tree))) + more
                state.store_message_ins(header)
                self._on_mail(node_id)
                ids.append(message_id)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterator[Message]:
        """The replies that are complete. One that is half pushed holds nothing up."""
        online = {node.node_id: node.last_activated_at for node in self.get_nodes()}
        for message_id in message_ids:
            sent = self._sent[message_id]
            reply = self._reply(sent.header)
            if not reply and online.get(sent.header.metadata.dst_node_id) != sent.since:
                reason = "it has gone offline or restarted"
                if how_far := self._how_far(message_id):
                    reason = f"its link has stalled after {how_far}, or {reason}"
                reply = Message(Error(ErrorCode.NODE_UNAVAILABLE, reason), reply_to=sent.header)
            if reply:
                self._withdraw(message_id)
                yield reply
                del reply

    def give_up(self, message_ids: Iterable[str]) -> list[Message]:
        errors = []
        for message_id in message_ids:
            if how_far := self._how_far(message_id):
                reason = f"its link had carried {how_far} by the deadline"
                errors.append(
                    Message(Error(LINK_TOO_SLOW, reason), reply_to=self._sent[message_id].header)
                )
            self._withdraw(message_id)
        return errors

    def last_moved(self, message_ids: Iterable[str]) -> float:
        known = filter(None, map(self._state.progress.get, message_ids))
        return max((progress.when for progress in known), default=0.0)

    def _how_far(self, message_id: str) -> str | None:
        progress = self._state.progress.get(message_id)
        if progress is None or progress.done == progress.size:
            return None
        return f"{progress.done / 1e6:.2f} of the {progress.way}'s {progress.size / 1e6:.2f} MB"

    def _withdraw(self, message_id: str) -> None:
        sent = self._sent.pop(message_id)
        if sent.header.metadata.message_type == "train":
            self._training_s[sent.header.metadata.dst_node_id] = time.perf_counter() - sent.at
        self._state.discard(message_id)
        give_back(self.reply_bytes)

    def _reply(self, question: Message) -> Message | None:
        if (decode := self._state.whole_reply(question.metadata.message_id)) is None:
            return None
        give_back(self.reply_bytes)  # the pieces that it came in
        try:
            reply = decode()
            assert isinstance(reply, Message)
            # The sender wrote the metadata inside. The question's says who that really was.
            if reply.has_error():
                return Message(reply.error, reply_to=question)
            return Message(reply.content, reply_to=question)
        except Exception:  # Flower's decoders raise whatever the bytes lead them to
            garbled = Error(ErrorCode.UNKNOWN, "its reply cannot be decoded")
            return Message(garbled, reply_to=question)
