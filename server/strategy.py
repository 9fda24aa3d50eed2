"""The Flower strategy: terms out, edge training alongside, replies in, one model out."""

import logging
import math
import time
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..common import messages
from ..common.cost import Array
from ..common.errors import RunError
from ..common.messages import Order
from .books import Outcome, settle
from .edge import Edge, EdgeUpdate
from .gauge import Gauge
from .intake import Ticket
from .replies import NOT_FINITE, Answer, is_sound, read_reply
from .roster import Roster
from .rows import COUNTED, RoundRecord
from .scheduler import Plan, Scheduler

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
        """Plan the round, open the intake, and address the terms and the model to each device."""
        intake, members, nodes = self._edge.intake, self._scheduler.members, self._roster.ready()
        if not self._roster.is_emulated:  # real devices pay again for what the edge has lost
            for name, member in members.items():
                member.held = intake.stored(name)
        plan = self._scheduler.plan(server_round, away=members.keys() - nodes.keys())
        cell = plan.cell
        timeout_s, offload_timeout_s = self._timeouts_s(plan)

        asked = {str(cell.names[i]): int(i) for i in np.flatnonzero(~plan.dropped)}
        tickets = intake.open({name: int(cell.max_offload[i]) for name, i in asked.items()})
        orders = {
            name: Order.of(
                plan.offer,
                i,
                round=server_round,
                ticket=tickets[name].secret,
                rate_bps=cell.rate_bps[i],
                max_offload=tickets[name].most,
                held=members[name].held,
                stored=intake.stored(name),
                slowdown=plan.slowdown[i],
                timeout_s=offload_timeout_s,
                edge_s_per_sample=cell.edge_s_per_sample,
            )
            for name, i in asked.items()
        }
        weights = messages.from_record(arrays, self._weight_count)
        pace_s = cell.edge_s_per_sample if self._config.pace and not self._gauge.is_on else 0.0
        edge = self._edge.begin(server_round, weights, tickets, offload_timeout_s, pace_s)
        self._round = _Round(plan, weights, nodes, orders, tickets, edge, timeout_s)
        return [
            Message(
                messages.attach(messages.pack(order), arrays),
                nodes[name],
                "train",
                group_id=str(server_round),
            )
            for name, order in orders.items()
        ]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Check the replies, keep the books, update the multipliers and average the models."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        self._edge.intake.close()
        edge, plan = self._round.edge.result(), self._round.plan
        answers = [self._answer(name, by_node) for name in plan.cell.names]
        self._record = settle(self._scheduler, plan, [answer.outcome for answer in answers])
        weights = self._average(answers, edge)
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

    def _timeouts_s(self, plan: Plan) -> tuple[float | None, float | None]:
        """For replies, and for uploads, which leave time to train on them or to report.

        An emulation holds only modelled time to the deadline, so that a seed gives one result.
        """
        if self._roster.is_emulated:
            return None, None
        deadline = self._config.deadline
        timeout_s = deadline.seconds or plan.deadline_s + deadline.grace_s
        return timeout_s, timeout_s - min(max(plan.edge_train_s, timeout_s / 5), timeout_s / 2)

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
        if status in ("late", "lost", "failed"):
            self._roster.suspend(name)
        return answer

    def _average(self, answers: list[Answer], edge: EdgeUpdate) -> Array:
        """Equation 9, over what arrived, in device-name order. The policy weighs the edge."""
        plan = self._round.plan
        counted = np.array(
            [plan.records[name].status in COUNTED for name in plan.cell.names], dtype=bool
        )
        offloaded = np.array([answer.outcome.offloaded for answer in answers], dtype=int)
        kept = counted * [plan.records[name].trained for name in plan.cell.names]
        edge_is_sound = is_sound(edge.weights)
        at_edge = offloaded * [answer.outcome.delivered and edge_is_sound for answer in answers]
        blew_up = sum(answer.outcome.note == NOT_FINITE for answer in answers) + (not edge_is_sound)
        if blew_up and (self._roster.is_emulated or not kept.any()):
            raise RunError(DIVERGED)
        if not edge_is_sound:
            _log.warning(
                "round %d: the edge's model has diverged, and is left out", plan.history.round
            )

        if not kept.any():
            self._record.edge_weight = float(at_edge.any())
            return edge.weights if at_edge.any() else self._round.weights
        edge_weight = (
            self._scheduler.policy.edge_weight(kept, at_edge, plan.history.round)
            if at_edge.any()
            else 0.0
        )
        if not (math.isfinite(edge_weight) and 0 <= edge_weight <= 1):
            raise RunError(
                f"{type(self._scheduler.policy).__name__}: edge_weight must be from 0 to 1"
            )
        self._record.edge_weight = edge_weight
        total = (
            edge.weights * np.float64(edge_weight) if edge_weight else np.zeros(self._weight_count)
        )
        for answer, part in zip(answers, kept * (1 - edge_weight) / kept.sum(), strict=True):
            if part and answer.weights is not None:
                total += answer.weights * part
        return total.astype(np.float32)
