"""A Flower Grid whose nodes live in this process."""

import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from flwr.app import Context, Message, RecordDict

from ...client.app import app as client_app
from ...common._flower.grid import OwnGrid
from ...common._flower.messages import set_id
from ...server._assembly import serve
from ...server._setup import Setup
from .workers import Worker

_STEP = 0.04


class InProcessGrid(OwnGrid):
    """This thread and the workers share a round's devices, so that all end at about one time.

    This process also has the edge and the test to run, so it comes to take fewer. Paced devices
    mostly sleep, and get a thread each.
    """

    def __init__(self, nodes: int, *, paced: bool, workers: Sequence[Worker] = ()) -> None:
        super().__init__(run_id=1)
        self._contexts = {
            node: Context(1, node, {"partition-id": index}, RecordDict(), {})
            for index, node in enumerate(range(2, 2 + nodes))  # 1 is the server
        }
        self._paced = paced
        self._workers = workers
        self._own_share = 1.0  # of the devices, as a factor on an equal share
        self._ids = count()
        self._replies: dict[str, Message] = {}

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        numbered = {str(next(self._ids)): message for message in messages}
        for message_id, message in numbered.items():
            set_id(message, message_id)
        if self._paced:
            threads = ThreadPoolExecutor(len(numbered) or 1, "device")
            replies = threads.map(self._deliver, numbered.values())
            threads.shutdown(wait=False)
        else:
            replies = self._shared_out(list(numbered.values()))
        self._replies |= {reply.metadata.reply_to_message_id: reply for reply in replies}
        return list(numbered)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(message_id) for message_id in message_ids]

    def _shared_out(self, messages: list[Message]) -> Iterator[Message]:
        workers = [worker for worker in self._workers if worker.is_ready][: len(messages) - 1]
        equal = len(messages) / (len(workers) + 1)
        own_count = max(round(self._own_share * equal), 1) if workers else len(messages)
        own, others = messages[:own_count], messages[own_count:]
        shares = [others[i :: len(workers)] for i in range(len(workers))]
        started = time.perf_counter()
        for worker, share in zip(workers, shares, strict=True):
            worker.send(_call_app, [(m, self._contexts[m.metadata.dst_node_id]) for m in share])
        try:
            replies = list(map(self._deliver, own))
        except Exception:  # the next run of a sweep must not get this round's replies
            for worker in workers:
                worker.receive()
            raise
        own_s = time.perf_counter() - started
        yield from replies
        results = [worker.receive() for worker in workers]
        if workers and all(results):
            is_last = own_s > max(seconds for seconds, _ in results)
            self._own_share = min(max(self._own_share + (-_STEP if is_last else _STEP), _STEP), 1)
        for share, result in zip(shares, results, strict=True):
            if result is None:  # the same error then comes up here, with a better message
                yield from map(self._deliver, share)
                continue
            _, answers = result
            for reply, context in answers:
                self._contexts[context.node_id] = context
                yield reply

    def _deliver(self, message: Message) -> Message:
        return client_app(message, self._contexts[message.metadata.dst_node_id])


def _call_app(calls: list[tuple[Message, Context]]) -> tuple[float, list[tuple[Message, Context]]]:
    started = time.perf_counter()
    answers = [(client_app(message, context), context) for message, context in calls]
    return time.perf_counter() - started, answers


def run_in_process(setup: Setup, folder: Path, workers: Sequence[Worker]) -> None:
    serve(InProcessGrid(len(setup.rows), paced=setup.config.pace, workers=workers), setup, folder)
