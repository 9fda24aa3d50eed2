"""The base of mecfl's own Grids."""

import time
from collections.abc import Iterable

from flwr.app import Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

_POLL_S = 0.005


class OwnGrid(Grid):
    """A Grid for a ServerApp that runs in this process, and not under a SuperExec."""

    def __init__(self, run_id: int, task_id: int = 1) -> None:
        self._run = Run.create_empty(run_id)
        # A Message cannot be made without these.
        TaskIdentity.run_id, TaskIdentity.task_id = run_id, task_id
        TaskIdentity.node_id = SUPERLINK_NODE_ID

    @property
    def run(self) -> Run:
        return self._run

    def set_run(self, run: Run) -> None:
        self._run = run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        started = time.perf_counter()
        waiting, replies = set(self.push_messages(messages)), []
        while True:
            for reply in self.pull_messages(list(waiting)):
                waiting.remove(reply.metadata.reply_to_message_id)
                replies.append(reply)
            if not waiting or (timeout is not None and time.perf_counter() - started > timeout):
                self.withdraw(waiting)
                return replies
            time.sleep(_POLL_S)

    def withdraw(self, message_ids: Iterable[str]) -> None:
        """Forget messages whose replies are no longer wanted."""
