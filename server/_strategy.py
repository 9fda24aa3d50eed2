"""The Flower strategy: the server's half of a round."""

import logging
import time
from collections.abc import Iterable
from functools import partial

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..common._learning.compression import Codec
from ..common._protocol.messages import as_bytes, as_record, from_record
from ._aggregation import GlobalModel
from ._devices.exchange import Exchange
from ._devices.roster import Roster
from ._edge.training import Edge
from ._profiler import Profiler
from ._records.rows import DeviceRecord, RoundRecord
from ._scheduler import Scheduler

_log = logging.getLogger(__name__)


class OffloadStrategy(Strategy):
    """The server of docs/model.md. Its scheduler divides the band and updates the multipliers."""

    # Flower's methods can return only messages, arrays and numbers, so these are attributes.
    timeout_s: float | None  # for the replies; set by `configure_train`
    record: RoundRecord  # set by `aggregate_train`
    device_records: Iterable[DeviceRecord]

    def __init__(
        self,
        scheduler: Scheduler,
        roster: Roster,
        edge: Edge,
        profiler: Profiler,
        model: GlobalModel,
        codec: Codec,
    ) -> None:
        self._scheduler = scheduler
        self._roster = roster
        self._edge = edge
        self._profiler = profiler
        self._model = model
        self._codec = codec

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Select and allocate. Then start the edge, and address a message to each device."""
        absent = self._roster.begin_round(grid)
        self._profiler.before_round()
        self._started = time.perf_counter()

        cohort = self._scheduler.select(server_round, absent)
        self._allocation = allocation = self._scheduler.allocate(cohort)

        self._profiler.await_broadcast(allocation)
        self.timeout_s, offload_timeout_s = self._roster.timeouts_s(allocation)
        self._exchange = Exchange(allocation, self._roster, self._edge.intake, offload_timeout_s)
        tickets, pace_s = self._exchange.tickets, self._profiler.edge_pace_s(allocation)
        self._edge.begin(allocation, from_record(arrays), tickets, offload_timeout_s, pace_s)
        return self._exchange.messages(arrays)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Check the replies. Then aggregate and account."""
        allocation, edge_update = self._allocation, self._edge.finish()
        updates = self._exchange.updates(
            replies, partial(self._codec.decode, start=self._model.weights)
        )
        edge_model = self._roster.usable_edge_model(allocation, edge_update.weights, updates)

        edge_weight = self._model.aggregate(allocation, updates, edge_model)
        record = self._scheduler.close_round(allocation, [update.outcome for update in updates])

        record.edge_weight, record.wall_s = edge_weight, time.perf_counter() - self._started
        self._profiler.after_round(allocation, edge_update, record.wall_s)
        self.record, self.device_records = record, allocation.records.values()
        return as_record(as_bytes(self._model.weights)), MetricRecord({"time_s": record.time_s})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Devices spend no energy on evaluation, because the server has the test set."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        _log.info("%d members", len(self._scheduler.members))
