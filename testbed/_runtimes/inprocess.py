"""A Flower Grid whose nodes live in this process."""

from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from flwr.app import Context, Message, RecordDict

from ...client.app import app as client_app
from ...common._flower.grid import OwnGrid, server_context
from ...common._flower.messages import set_id
from ...common._settings.schema import Config
from ...server.app import app as server_app
from .workers import Worker


class InProcessGrid(OwnGrid):
    """This thread and the workers each take the next device that is waiting.

    Paced devices mostly sleep, and get a thread each.
    """

    def __init__(self, nodes: int, *, paced: bool, workers: Sequence[Worker] = ()) -> None:
        super().__init__(run_id=1)
        self._contexts = {
            node: Context(1, node, {"partition-id": index}, RecordDict(), {})
            for index, node in enumerate(range(2, 2 + nodes))  # 1 is the server
        }
        self._paced = paced
        self._workers = workers
        self._ids = count()
        self._replies: dict[str, Message] = {}

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        numbered = {str(next(self._ids)): message for message in messages}
        for message_id, message in numbered.items():
            set_id(message, message_id)
        waiting = deque(numbered.values())
        workers = [worker for worker in self._workers if worker.is_ready]
        helpers = [None] * len(numbered) if self._paced else workers
        threads = ThreadPoolExecutor(len(helpers) or 1, "device")
        shares = [threads.submit(self._work_off, waiting, helper) for helper in helpers]
        try:
            self._work_off(waiting, None)
            for share in shares:
                share.result()
        finally:
            waiting.clear()
            threads.shutdown(wait=False)
        return list(numbered)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(message_id) for message_id in message_ids]

    def _work_off(self, waiting: deque[Message], worker: Worker | None) -> None:
        while True:
            try:
                message = waiting.popleft()
            except IndexError:
                return
            self._replies[message.metadata.message_id] = self._deliver(message, worker)

    def _deliver(self, message: Message, worker: Worker | None) -> Message:
        node = message.metadata.dst_node_id
        if worker and worker.is_ready and (answer := worker.call(message, self._contexts[node])):
            reply, self._contexts[node] = answer
            return reply
        return client_app(message, self._contexts[node])


def run_in_process(config: Config, folder: Path, workers: Sequence[Worker]) -> None:
    grid = InProcessGrid(config.cell.devices, paced=config.pace, workers=workers)
    server_app(grid, server_context(grid, config, folder))
