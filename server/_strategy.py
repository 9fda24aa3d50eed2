"""The Flower strategy: the server's half of a round."""

import logging
import time
from collections.abc import Iterable
from itertools import compress
from typing import Any, cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..common._array import Array
from ..common._cost.work import Work
from ..common._learning.compression import Codec, is_sound
from ..common._protocol.messages import as_bytes, as_record, from_record
from ._aggregation import GlobalModel
from ._devices.exchange import Exchange, reported_work
from ._devices.replies import Decoder, Update
from ._devices.roster import Roster
from ._devices.tests import DeviceTest
from ._downlink import Downlink
from ._edge.training import Edge
from ._profiler import Profiler
from ._records.rows import DeviceRecord, RoundRecord
from ._rule import RuleServer
from ._scheduling.scheduler import Scheduler
from ._scheduling.weighting import weigh

_log = logging.getLogger(__name__)


class OffloadStrategy(Strategy):
    """The server of docs/model.md. Its scheduler divides the band and updates the multipliers."""

    # Flower's methods can return only messages, arrays and numbers, so these are attributes.
    spent_s = 0.0  # the run's modelled time so far
    timeout_s: float | None  # for the replies; set by `configure_train`
    record: RoundRecord  # set by `aggregate_train`
    device_records: Iterable[DeviceRecord]
    scores: dict[str, Any]  # set by `aggregate_evaluate`

    def __init__(
        self,
        scheduler: Scheduler,
        roster: Roster,
        edge: Edge,
        profiler: Profiler,
        model: GlobalModel,
        codec: Codec,
        downlink: Downlink,
        rule: RuleServer,
    ) -> None:
        self._scheduler = scheduler
        self._roster = roster
        self._edge = edge
        self._profiler = profiler
        self._model = model
        self._codec = codec
        self._downlink = downlink
        self._rule = rule

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Select and allocate. Then start the edge, and address a message to each device."""
        absent = self._roster.begin_round(grid)
        self._profiler.before_round()
        self._started = time.perf_counter()

        self._allocation = allocation = self._scheduler.allocate(server_round, absent, self.spent_s)

        self._profiler.await_lead(allocation.cell.lead_s)
        self.timeout_s, offload_timeout_s = self._roster.timeouts_s(allocation)
        self._exchange = Exchange(allocation, self._roster, self._edge.intake, offload_timeout_s)
        tickets, pace_s = self._exchange.tickets, self._profiler.edge_pace_s(allocation)
        self._edge.begin(allocation, from_record(arrays), tickets, offload_timeout_s, pace_s)
        if allocation.workload.devices_train:
            self._downlink.publish(from_record(arrays), allocation.latest_change)
        return self._exchange.messages(self._downlink, self._rule.received)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Check the replies. Then aggregate and account."""
        allocation, scheduler = self._allocation, self._scheduler
        edge_update = self._edge.finish()
        decoder = Decoder(self._codec, self._downlink.known, self._rule.reply)
        updates = self._exchange.updates(
            replies, decoder if allocation.workload.devices_train else None
        )
        work = scheduler.held_to_deadline(allocation, reported_work(updates))

        before = self._model.weights
        edge_weight = self._aggregate(work, updates, edge_update.weights)
        if last := self._edge.go_last(
            self._model.weights, allocation.with_arrivals(work).terms.edge
        ):
            edge_update, edge_weight = last, self._take_edges(last.weights)
        if self._model.weights is not before:
            self._model.update_average(server_round)
        record = scheduler.close_round(allocation, work)

        record.edge_weight = edge_weight
        record.wall_s = time.perf_counter() - self._started
        self._profiler.after_round(allocation, edge_update, record.wall_s)
        self.record, self.device_records = record, allocation.records.values()
        return as_record(as_bytes(self._model.weights)), MetricRecord({"time_s": record.time_s})

    def _aggregate(self, work: Work, updates: list[Update], edge: Array) -> float:
        """Take in the updates that arrived in time. Gives the weight of the edge's among them."""
        allocation, round_ = self._allocation, self._allocation.round
        accepted = work.counts & (work.trained(allocation.cell) > 0)
        edge_is_sound = is_sound(edge)
        diverged = list(compress(allocation.cell.names, (one.diverged for one in updates)))
        if diverged or not edge_is_sound:
            self._roster.on_divergence(diverged, others_are_sound=bool(accepted.any()))
        if not edge_is_sound:
            _log.warning("round %d: the edge's model has diverged, and is left out", round_)

        weighting = weigh(self._scheduler.policy, allocation, work, edge_is_sound)
        counted = weighting.samples > 0  # not a device that has left all its samples to the edge
        models = cast(list[Array], [update.weights for update in compress(updates, counted)])
        if round_ == 1 and models and all(np.array_equal(m, self._downlink.known) for m in models):
            _log.warning("no device changed the model in round 1; see train.lr and the local rule")
        edge_part, edge_boost = weighting.edge_part, weighting.edge_boost
        samples = weighting.samples[counted]
        models = self._downlink.moved(models, self._model.weights)
        self._model.aggregate(round_, models, samples, edge, edge_part, edge_boost)

        for name, update in compress(zip(allocation.cell.names, updates, strict=True), accepted):
            self._roster.accept(name, round_, update)
        rule_replies = [update.rule_reply for update in compress(updates, accepted)]
        self._rule.respond(rule_replies, len(self._scheduler.members))
        return edge_part or edge_boost

    def _take_edges(self, weights: Array) -> float:
        """The model of an edge that went last becomes the global one. Gives its weight."""
        if not is_sound(weights):
            _log.warning("the edge's model has diverged, and is left out; lower its rate")
            return 0.0
        self._model.weights = weights
        return 1.0

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Address the model to each device that can test it, and account for that test."""
        scheduler, records = self._scheduler, self._allocation.records
        names, cost = scheduler.plan_test(self._allocation, self._roster.absent())
        self._test = DeviceTest(self._roster, names, server_round)
        self.timeout_s = self._roster.test_timeout_s(cost.time_s)
        self._started = time.perf_counter()
        if not len(names):
            return []
        self.record = scheduler.close_test(self.record, records, names, cost)
        self.device_records = [records[name] for name in sorted(records)]
        self._profiler.await_lead(cost.time_s - cost.work_s)
        return self._test.messages(from_record(arrays))

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord:
        self.scores = self._test.scores(replies)
        self.record.wall_s = (self.record.wall_s or 0) + time.perf_counter() - self._started
        return MetricRecord({k: v for k, v in self.scores.items() if isinstance(v, int | float)})

    def summary(self) -> None:
        _log.info("%d members", len(self._scheduler.members))
