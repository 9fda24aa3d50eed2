"""One round's messages: an instruction to each device, and its checked reply."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from flwr.app import ArrayRecord, Message

from ...common._protocol.messages import Instruction, pack
from .._edge.intake import Intake
from .._records.accounting import mark_stragglers
from .._records.allocation import Allocation, Outcome
from .replies import Update, read_reply
from .roster import Roster


class Exchange:
    def __init__(
        self, allocation: Allocation, roster: Roster, intake: Intake, timeout_s: float | None
    ) -> None:
        """Each instruction has a ticket, which opens the side channel for `timeout_s`."""
        self._allocation = allocation
        self._roster = roster
        cell = allocation.cell
        asked = {str(cell.names[i]): int(i) for i in np.flatnonzero(~allocation.dropped)}
        self._nodes = {name: roster.node_id(name) for name in asked}
        self.tickets = intake.open({name: int(cell.max_offload[i]) for name, i in asked.items()})
        self._instructions = {
            name: Instruction.of(
                allocation.terms,
                i,
                round=allocation.round,
                ticket=self.tickets[name].secret,
                rate_bps=cell.rate_bps[i],
                max_offload=self.tickets[name].most,
                held=int(cell.held[i]),
                stored=intake.stored(name),
                slowdown=allocation.slowdown[i],
                timeout_s=timeout_s,
                edge_s_per_sample=cell.edge_s_per_sample,
            )
            for name, i in asked.items()
        }

    def messages(self, model: ArrayRecord) -> list[Message]:
        group = str(self._allocation.round)
        return [
            Message(pack(instruction, model=model), self._nodes[name], "train", group_id=group)
            for name, instruction in self._instructions.items()
        ]

    def updates(self, replies: Iterable[Message], weight_count: int) -> list[Update]:
        """An update for each device of the allocation, whether or not it replied."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        names = self._allocation.cell.names
        updates = [self._update(name, by_node, weight_count) for name in names]
        outcomes = mark_stragglers(self._allocation, [update.outcome for update in updates])
        return [replace(u, outcome=o) for u, o in zip(updates, outcomes, strict=True)]

    def _update(self, name: str, replies: dict[int, Message], weight_count: int) -> Update:
        profile = self._roster.members[name].profile
        if name not in self._instructions:
            return Update(Outcome("dropped"), profile)
        reply, ticket = replies.get(self._nodes[name]), self.tickets[name]
        update = read_reply(reply, self._instructions[name], ticket, profile, weight_count)
        self._roster.heard_from(name, self._allocation.round, update)
        return update
