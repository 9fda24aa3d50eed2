"""SuperLink's state with mecfl's rules for nodes."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Literal

from flwr.app import Message
from flwr.common.constant import (
    HEARTBEAT_MIN_INTERVAL,
    NOOP_ACCOUNT_NAME,
    NOOP_FLWR_AID,
)
from flwr.proto.message_pb2 import ObjectTree
from flwr.server.superlink.linkstate import InMemoryLinkState
from flwr.supercore.inflatable.inflatable_object import (
    iterate_object_tree,
)
from flwr.supercore.object_store import NoObjectInStoreError, ObjectStoreFactory
from flwr.superlink.federation import NoOpFederationManager

from . import shortcut
from .inflating import inflated, inflated_file

_OFFLINE_AFTER_S = 10.0  # of silence from `mecfl device`, which beats every second
_TAKEOVER_AFTER_S = 2.5  # a restarted device need not wait until its old self counts as offline


@dataclass(frozen=True)
class Progress:
    """How far a large message, or its reply, has come."""

    way: Literal["download", "upload"]
    done: int  # bytes; of a download, those that the network has taken
    size: int
    when: float = field(default_factory=time.perf_counter)


class LinkState(InMemoryLinkState):
    def __init__(self, spool: Path | None = None) -> None:
        """Replies that come in pieces wait in nameless files in the folder `spool`."""
        super().__init__(NoOpFederationManager(), ObjectStoreFactory().store())
        self.most_objects: dict[str, int] = {}  # in the reply to each open message
        self.whole_replies: dict[str, dict[str, bytes]] = {}  # their objects, by question
        self.progress: dict[str, Progress] = {}
        self._spool = str(spool) if spool else None
        self._spooled: dict[str, IO[bytes]] = {}
        self._heard: dict[int, float] = {}
        self._outdated: set[str] = set()  # open messages whose node has restarted since

    def admit_only(self, invited: dict[bytes, str]) -> None:
        with self.lock:
            for key, node_id in list(self.node_public_key_to_node_id.items()):
                if key not in invited:
                    self.delete_node(NOOP_FLWR_AID, node_id)
                    del self.node_public_key_to_node_id[key]
            for key in invited.keys() - self.node_public_key_to_node_id.keys():
                self.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, key, 0, name=invited[key])

    def silences_s(self) -> dict[int, float]:
        """How long ago each node was last heard, if it ever was."""
        with self.lock:
            heard = {node: at for node, at in dict(self._heard).items() if node in self.nodes}
        return {node: time.perf_counter() - at for node, at in heard.items()}

    def has_mail(self, node_id: int) -> bool:
        with self.lock:
            return any(not message.metadata.delivered_at for message in self._mail(node_id))

    def unanswered(self, node_id: int) -> Message | None:
        """The oldest open message. A resident node that asks again has not received it."""
        with self.lock:
            answered = self.whole_replies.keys() | self.message_ins_id_to_message_res_id.keys()
            closed = answered | self._outdated
            return next(
                (m for m in self._mail(node_id) if m.metadata.message_id not in closed), None
            )

    def store_whole_reply(self, node_id: int, question_id: str, objects: dict[str, bytes]) -> None:
        """Only the node that was asked may answer. A reply with too many objects is kept empty."""
        with self.lock:
            question = self.message_ins_store.get(question_id)
            if question and question.metadata.dst_node_id == node_id:
                fits = len(objects) <= self.most_objects[question_id]
                self.whole_replies.setdefault(question_id, objects if fits else {})

    def store_piece(
        self, node_id: int, question_id: str, offset: int, size: int, piece: bytes
    ) -> int:
        """Gives how many bytes of the reply are here, or `size` if no more are wanted."""
        with self.lock:
            question = self.message_ins_store.get(question_id)
            if (
                not question
                or question.metadata.dst_node_id != node_id
                or question_id in self.whole_replies
            ):
                return size
            self.acknowledge_node_heartbeat(node_id, HEARTBEAT_MIN_INTERVAL)  # its beats may queue
            if size > self.most_objects[question_id] * shortcut.OBJECT_BYTES:
                self.whole_replies[question_id] = {}
                return size
            if question_id not in self._spooled:
                self._spooled[question_id] = SpooledTemporaryFile(2**20, dir=self._spool)  # noqa: SIM115
            file = self._spooled[question_id]
            if offset == file.tell() and offset + len(piece) <= size:
                file.write(piece)
                self.progress[question_id] = Progress("upload", file.tell(), size)
            if file.tell() >= size:
                self.whole_replies[question_id] = {}
            return file.tell()

    def whole_reply(self, question_id: str) -> Callable[[], object] | None:
        """A function that decodes it, and may fail in any way. None until all of it is here."""
        with self.lock:
            objects, file = self.whole_replies.get(question_id), self._spooled.get(question_id)
            if reply_id := self.message_ins_id_to_message_res_id.get(question_id):
                objects = self.contents(reply_id)  # a stock SuperNode's
            if objects is None:
                return None
            if file and not objects:
                return partial(inflated_file, file, self.most_objects[question_id])
            return partial(inflated, objects)

    def note_progress(self, message_id: str, progress: Progress) -> None:
        with self.lock:
            if message_id in self.most_objects:
                self.progress[message_id] = progress

    def contents(self, object_id: str) -> dict[str, bytes] | None:
        """An object and all below it, the root first. None unless all are stored."""
        try:
            tree = self.object_store.get_object_tree(object_id)
        except NoObjectInStoreError:
            return None
        ids = [object_id, *(part.object_id for part in iterate_object_tree(tree))]
        contents = {one: self.object_store.get(one) or b"" for one in ids}
        return contents if all(contents.values()) else None

    def activate_node(self, node_id: int, heartbeat_interval: float) -> bool:
        with self.lock:
            if time.perf_counter() - self._heard.get(node_id, 0) > _TAKEOVER_AFTER_S:
                self.deactivate_node(node_id)
            activated = super().activate_node(node_id, heartbeat_interval)
            if activated:
                self._outdated.update(m.metadata.message_id for m in self._mail(node_id))
            return activated and self.acknowledge_node_heartbeat(node_id, heartbeat_interval)

    def acknowledge_node_heartbeat(self, node_id: int, heartbeat_interval: float) -> bool:
        self._heard[node_id] = time.perf_counter()
        if heartbeat_interval == HEARTBEAT_MIN_INTERVAL:  # Flower waits for two intervals
            heartbeat_interval = _OFFLINE_AFTER_S / 2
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
            self.whole_replies.pop(message_id, None)
            self._outdated.discard(message_id)
            self.progress.pop(message_id, None)
            if file := self._spooled.pop(message_id, None):
                file.close()
            reply_id = self.message_ins_id_to_message_res_id.get(message_id, "")
            self.delete_messages({message_id})
        if session_id := self._object_push_session_by_root.get(reply_id):
            self._cleanup_push_session(session_id, cleanup_messages=False)
        self.object_store.delete(message_id)
        self.object_store.delete(reply_id)

    def _mail(self, node_id: int) -> list[Message]:
        return [m for m in self.message_ins_store.values() if m.metadata.dst_node_id == node_id]
