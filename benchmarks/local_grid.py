"""A Flower Grid that calls a ClientApp in this process, for its nodes one after another."""

import copy
from collections.abc import Iterable
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from mecfl.common._flower.grid import OwnGrid

FIRST_ID = 900  # the ids fall as the partitions rise, so that nothing can rely on their order


class LocalGrid(OwnGrid):
    def __init__(
        self, app: ClientApp, nodes: int, run_config: Any = (), node_config: Any = ()
    ) -> None:
        super().__init__(run_id=1)
        self.app = app
        self.contexts = {}
        for at in range(nodes):
            own = {"partition-id": at, "num-partitions": nodes, **dict(node_config)}
            self.contexts[FIRST_ID - at] = Context(
                1, FIRST_ID - at, own, RecordDict(), dict(run_config)
            )

    def get_node_ids(self) -> list[int]:
        return list(self.contexts)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        replies = [self.reply(copy.deepcopy(message)) for message in messages]
        return [reply for reply in replies if reply]

    def reply(self, message: Message) -> Message | None:
        """None if its node has left."""
        if (context := self.contexts.get(message.metadata.dst_node_id)) is None:
            return None
        try:
            return self.app(message, context)
        except Exception as error:
            return Message(Error(2, f"{type(error).__name__}: {error}"), reply_to=message)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        raise NotImplementedError

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        raise NotImplementedError
