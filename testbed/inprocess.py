"""A Flower Grid whose nodes live in this process."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from flwr.app import Context, Message, RecordDict

from ..client.app import app as client_app
from ..server.app import app as server_app
from ..server.setup import Setup
from .grid import OwnGrid, server_context, set_id


class InProcessGrid(OwnGrid):
    """Devices take turns on the server's thread. Paced ones mostly sleep, and get a thread each."""

    def __init__(self, nodes: int, *, paced: bool) -> None:
        super().__init__(run_id=1)
        self._contexts = {
            node: Context(
                1, node, {"partition-id": index, "num-partitions": nodes}, RecordDict(), {}
            )
            for index, node in enumerate(range(2, 2 + nodes))  # 1 is the server
        }
        self._paced = paced
        self._ids = count()
        self._replies: dict[str, Message] = {}

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        numbered = {str(next(self._ids)): message for message in messages}
        for message_id, message in numbered.items():
            set_id(message, message_id)
        if self._paced:
            threads = ThreadPoolExecutor(len(numbered), "device")
            replies = list(threads.map(self._deliver, numbered.values()))
            threads.shutdown()
        else:
            replies = list(map(self._deliver, numbered.values()))
        self._replies |= zip(numbered, replies, strict=True)
        return list(numbered)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(message_id) for message_id in message_ids]

    def _deliver(self, message: Message) -> Message:
        return client_app(message, self._contexts[message.metadata.dst_node_id])


def run_in_process(setup: Setup, folder: Path) -> None:
    grid = InProcessGrid(len(setup.rows), paced=setup.config.pace)
    server_app(grid, server_context(grid, setup.config, folder))
