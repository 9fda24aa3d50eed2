"""The Flower strategy: terms out, edge training alongside, replies in, one model out."""

import logging
import time
from collections.abc import Collection, Iterable
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..common import _messages as messages
from ..common._cost import Array
from ..common._errors import RunError
from ..common._messages import Order
from ._aggregation import average, edge_weight
from ._books import Outcome, settle
from ._edge import Edge, EdgeUpdate
from ._gauge import Gauge
from ._intake import Ticket
from ._replies import Answer, is_sound, read_reply
from ._roster import Roster
from ._rows import COUNTED, SILENT, RoundRecord
from ._scheduler import Plan, Scheduler

DIVERGED = "training diverged, and model.pt is the last good model; lower train.lr"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Round:
    plan: Plan
    weights: Array
    nodes: dict[str, int]
    orders: dict[str, Order]
    tickets: dict[str, Ticket]
    edge: Future[EdgeUpdate]
    timeout_s: float | None


class OffloadStrategy(Strategy):
    """The paper's server. Its scheduler holds the band allocations and the multipliers."""

    def __init__(
        self, scheduler: Scheduler, roster: Roster, edge: Edge, gauge: Gauge, weight_count: int
    ) -> None:
        self._scheduler = scheduler
        self._config = scheduler.config
        self._roster = roster
        self._edge = edge
        self._gauge = gauge
        self._weight_count = weight_count
        # Flower's interface has no other way to hand these from one step to the next.
        self._round: _Round
        self._record: RoundRecord

    def run_round(self, grid: Grid, round_: int, weights: Array) -> tuple[Array, Plan, RoundRecord]:
        """One round. `Strategy.start` would do too, but it can neither stop early nor resume."""
        self._roster.require(grid, min(self._config.server.min_devices, self._config.cell.devices))
        self._gauge.before_round()
        started = time.monotonic()
        orders = self.configure_train(round_, messages.as_record(weights), ConfigRecord(), grid)
        replies = grid.send_and_receive(orders, timeout=self._round.timeout_s) if orders else []
        arrays, _ = self.aggregate_train(round_, replies)
        self._record.wall_s = time.monotonic() - started
        self._gauge.after_round(self._round.plan, self._round.edge.result(), self._record.wall_s)
        return messages.from_record(arrays, self._weight_count), self._round.plan, self._record

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Plan the round, set the edge waiting, and address the terms and model to each device."""
        nodes, weights = self._roster.ready(), messages.from_record(arrays, self._weight_count)
        plan = self._plan(server_round, nodes)
        timeout_s, offload_timeout_s = self._timeouts_s(plan)
        orders, tickets = self._orders(plan, offload_timeout_s)
        pace_s = plan.cell.edge_s_per_sample if self._config.pace and not self._gauge.is_on else 0.0
        edge = self._edge.begin(server_round, weights, tickets, offload_timeout_s, pace_s)
        self._round = _Round(plan, weights, nodes, orders, tickets, edge, timeout_s)
        return [_message(order, arrays, nodes[name]) for name, order in orders.items()]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Check the replies, keep the books, update the multipliers and average the models."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        self._edge.intake.close()
        edge, plan = self._round.edge.result(), self._round.plan
        answers = [self._answer(name, by_node) for name in plan.cell.names]
        self._record = settle(self._scheduler, plan, [answer.outcome for answer in answers])
        weights, self._record.edge_weight = self._average(answers, edge.weights)
        return messages.as_record(weights), MetricRecord({"time_s": self._record.time_s})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Devices spend no energy on evaluation: the server has the test set."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        _log.info("policy: %r", self._scheduler.policy)

    def _plan(self, round_: int, ready: Collection[str]) -> Plan:
        members = self._scheduler.members
        if not self._roster.is_emulated:  # real devices pay again for what the edge has lost
            for name, member in members.items():
                member.held = self._edge.intake.stored(name)
        return self._scheduler.plan(round_, away=members.keys() - ready)

    def _orders(
        self, plan: Plan, timeout_s: float | None
    ) -> tuple[dict[str, Order], dict[str, Ticket]]:
        """Each device's terms, with a ticket that opens the side channel to it."""
        cell, intake = plan.cell, self._edge.intake
        asked = {str(cell.names[i]): int(i) for i in np.flatnonzero(~plan.dropped)}
        tickets = intake.open({name: int(cell.max_offload[i]) for name, i in asked.items()})
        orders = {
            name: Order.of(
                plan.offer,
                i,
                round=plan.history.round,
                ticket=tickets[name].secret,
                rate_bps=cell.rate_bps[i],
                max_offload=tickets[name].most,
                held=self._scheduler.members[name].held,
                stored=intake.stored(name),
                slowdown=plan.slowdown[i],
                timeout_s=timeout_s,
                edge_s_per_sample=cell.edge_s_per_sample,
            )
            for name, i in asked.items()
        }
        return orders, tickets

    def _timeouts_s(self, plan: Plan) -> tuple[float | None, float | None]:
        """For replies, and for uploads, which leave time to train on them or to report.

        An emulation holds only modelled time to the deadline, so that a seed gives one result.
        """
        if self._roster.is_emulated:
            return None, None
        deadline = self._config.deadline
        timeout_s = deadline.seconds or plan.deadline_s + deadline.grace_s
        return timeout_s, timeout_s - min(max(plan.edge_allowance_s, timeout_s / 5), timeout_s / 2)

    def _answer(self, name: str, replies: dict[int, Message]) -> Answer:
        member, now = self._scheduler.members[name], self._round
        if name not in now.orders:
            return Answer(Outcome("dropped"), member.profile)
        reply = replies.get(now.nodes[name])
        answer = read_reply(
            reply, now.orders[name], now.tickets[name], member.profile, self._weight_count
        )
        member.profile = self._roster.admit(answer.profile)
        status, note = answer.outcome.status, answer.outcome.note
        if self._roster.is_emulated and status in ("failed", "lost"):
            raise RunError(f"{name} failed: {note}")
        if note and not self._roster.is_emulated:
            _log.warning("round %d: %s is %s: %s", now.plan.history.round, name, status, note)
        if status in SILENT:
            self._roster.suspend(name)
        return answer

    def _average(self, answers: list[Answer], edge: Array) -> tuple[Array, float]:
        """The next model, from what arrived and is sound; and the edge's part in it."""
        plan, round_ = self._round.plan, self._round.plan.history.round
        records = [plan.records[name] for name in plan.cell.names]
        kept = np.array([r.trained if r.status in COUNTED else 0 for r in records], dtype=int)
        outcomes = [answer.outcome for answer in answers]
        at_edge = np.array([o.offloaded if o.delivered else 0 for o in outcomes], dtype=int)

        blew_up = not is_sound(edge) or any(answer.diverged for answer in answers)
        if blew_up and (self._roster.is_emulated or not kept.any()):
            raise RunError(DIVERGED)
        if not is_sound(edge):
            _log.warning("round %d: the edge's model has diverged, and is left out", round_)
            at_edge[:] = 0
        part = edge_weight(self._scheduler.policy, kept, at_edge, round_)
        models = [answer.weights for answer in answers]
        return average(models, kept, edge, part, self._round.weights), part


def _message(order: Order, model: ArrayRecord, node: int) -> Message:
    return Message(messages.pack(order, model=model), node, "train", group_id=str(order.round))
