"""The base of mecfl's own Grids."""

import time
from collections.abc import Iterable, Iterator

from flwr.app import Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

_POLL_S = 0.005


class OwnGrid(Grid):
    """A Grid for a ServerApp that runs in this process, and not under a SuperExec."""

    reply_bytes = 0  # of the largest update, which may be larger than the message that asks for it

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
        return list(self.replies_to(messages, timeout))

    def replies_to(
        self,
        messages: Iterable[Message],
        timeout_s: float | None,
        *,
        outlasts_transfers: bool = False,
    ) -> Iterator[Message]:
        """As they come, so that not all need be in memory at once.

        With `outlasts_transfers`, the timeout counts from when bytes last moved.
        """
        started, waiting = time.perf_counter(), set(self.push_messages(messages))
        while True:
            for reply in self.pull_messages(list(waiting)):
                waiting.remove(reply.metadata.reply_to_message_id)
                yield reply
                del reply
            if outlasts_transfers:
                started = max(started, self.last_moved(waiting))
            if not waiting or (timeout_s is not None and time.perf_counter() - started > timeout_s):
                yield from self.give_up(waiting)
                return
            time.sleep(_POLL_S)

    def give_up(self, message_ids: Iterable[str]) -> list[Message]:
        """Forget messages whose replies are not wanted. Gives an error for each on its way."""
        return []

    def last_moved(self, message_ids: Iterable[str]) -> float:
        return 0.0


def replies_to(
    grid: Grid, messages: Iterable[Message], timeout_s: float | None, **options: bool
) -> Iterable[Message]:
    if isinstance(grid, OwnGrid):
        return grid.replies_to(messages, timeout_s, **options)
    return grid.send_and_receive(messages, timeout=timeout_s)
