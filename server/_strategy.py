"""The server's half of a round, for mecfl's own client."""

import logging
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from ..common._array import Array
from ..common._cost.speed import NOISE_S
from ..common._cost.work import Work
from ..common._flower.grid import replies_to
from ..common._learning.compression import is_sound
from ._aggregation import GlobalModel
from ._devices.exchange import Exchange
from ._devices.roster import Roster
from ._devices.scores import ask_for_scores
from ._edge.training import Edge
from ._scheduling.device_tests import with_test
from ._scheduling.round import Absent, Plan, Round
from ._scheduling.scheduler import Scheduler
from ._scheduling.weighting import weigh
from ._traffic import NOT_FINITE, LocalModel, Traffic
from .aggregation._base import Senders

_POOLED_ROUNDS = 3  # so that one delayed message is not charged to the next round

_log = logging.getLogger(__name__)


@dataclass
class OffloadStrategy:
    """The server of docs/model.md. Its scheduler divides the band and updates the multipliers."""

    scheduler: Scheduler
    roster: Roster
    edge: Edge
    model: GlobalModel
    traffic: Traffic
    spool: Path | None = None  # a folder in which large updates may wait
    _overheads_s: deque[float] = field(default_factory=lambda: deque(maxlen=_POOLED_ROUNDS))

    def gather(self, grid: Grid) -> Absent:
        """Get ready for a round. Gives the members that are absent from it."""
        scheduler, absent = self.scheduler, self.roster.begin_round(grid)
        has_calibrated = bool(scheduler.members.total("calibrated"))
        scheduler.workload = self.edge.speed.measured(scheduler.workload, has_calibrated)
        return absent

    def train(self, grid: Grid, plan: Plan) -> tuple[Round, float]:
        """Gives the settled round, and the weight that the edge's model had in it."""
        edge, model, started = self.edge, self.model, time.perf_counter()
        self._await(plan.cell.lead_s)
        timeout_s, offload_timeout_s = self.roster.timeouts_s(plan)
        exchange = Exchange(plan, self.roster, edge.intake, self.traffic)
        edge.begin(plan, before := model.weights, exchange.tickets, offload_timeout_s)
        if plan.workload.devices_train:
            self.traffic.publish(model.weights, plan.latest_change)

        # Each device decides, trains and offloads. Meanwhile the edge trains on what it is sent.
        exchange.take(replies_to(grid, exchange.messages(offload_timeout_s), timeout_s), self.spool)
        edges = edge.finish()
        work, profiles, models = exchange.read()

        edge_weight = self._aggregate(plan, work, models, edges.weights)
        self.traffic.end_round()
        plan = plan.with_arrivals(work)
        if last := edge.go_last(model.weights, plan.terms.edge):
            edges, edge_weight = last, self._take_edges(last.weights)
        if model.weights is not before:
            model.update_average(plan.round)

        settled = self.scheduler.settle(plan, work, profiles)
        edge.speed.learn(plan.workload, edges.samples, edges.wall_s)
        self._learn_overhead(settled, edges.wall_s, time.perf_counter() - started)
        return settled, edge_weight

    def test(self, grid: Grid, settled: Round) -> tuple[Round, dict[str, Any]]:
        """Have the devices test the model. Gives the round with that charged, and the scores."""
        settled = with_test(self.scheduler, settled, self.roster.absent())
        if settled.test is None:
            return settled, {}
        self._await(settled.test.cost.time_s - settled.test.cost.work_s)
        return settled, ask_for_scores(
            grid, self.roster, settled.plan.roll, settled.test, self.model.averaged
        )

    def _aggregate(
        self, plan: Plan, work: Work, models: dict[str, LocalModel], edge: Array
    ) -> float:
        """Take in the models that arrived in time. Gives the weight of the edge's among them."""
        cell, names, traffic = plan.cell, plan.cell.names, self.traffic
        accepted = names[work.counts & (work.trained(cell) > 0)].tolist()
        diverged, edge_is_sound = names[work.note == NOT_FINITE].tolist(), is_sound(edge)
        if diverged or not edge_is_sound:
            self.roster.on_divergence(diverged, others_are_sound=bool(accepted))
        if not edge_is_sound:
            _log.warning("round %d: the edge's model has diverged, and is left out", plan.round)

        weighting = weigh(self.scheduler.policy, plan, work, edge_is_sound)
        counted = weighting.samples > 0  # not a device that has left all its samples to the edge
        updates = [models[name] for name in names[counted]]
        if (
            plan.round == 1
            and updates
            and all(np.array_equal(u.weights(), traffic.known) for u in updates)
        ):
            _log.warning("no device changed the model in round 1; see train.lr and the local rule")
        weights = traffic.moved(updates, self.model.weights)
        edge_part, edge_boost = weighting.edge_part, weighting.edge_boost
        samples = weighting.samples[counted]
        batches = np.ceil(work.trained(cell) / np.minimum(cell.samples, cell.batch_size))
        senders = Senders(names[counted], batches[counted].astype(int) * plan.workload.passes)
        self.model.aggregate(plan.round, weights, samples, edge, edge_part, edge_boost, senders)

        for name in accepted:
            self.roster.accept(name, plan.round, models[name])
        traffic.respond([models[name].rule_reply for name in accepted], len(self.roster.members))
        return edge_part or edge_boost

    def _take_edges(self, weights: Array) -> float:
        """The model of an edge that went last becomes the global one. Gives its weight."""
        if not is_sound(weights):
            _log.warning("the edge's model has diverged, and is left out; lower its rate")
            return 0.0
        self.model.weights = weights
        return 1.0

    def _await(self, lead_s: float) -> None:
        """A paced round takes as long to start as the model says."""
        if self.edge.speed.is_paced:
            time.sleep(lead_s)

    def _learn_overhead(self, settled: Round, edge_s: float, wall_s: float) -> None:
        """Calibrated devices measure their work, and the rest of the round went on messages."""
        plan, work, cost = settled.plan, settled.work, settled.cost
        measured_s = np.nan_to_num(work.measured_s)
        if not (np.any(measured_s) and (work.status == "ok").all()):
            return
        paced_s = (cost.train_s + cost.upload_s) * self.edge.speed.is_paced
        local_s = float(np.where(measured_s, measured_s, paced_s).max())
        if plan.terms.edge is None:
            edge_s += cost.window_s
        elif plan.terms.edge.last:
            edge_s += local_s
        work_s = max(local_s, edge_s)
        # What a round costs a device once is too small to be learnt as its speed.
        once_s = min(max(work_s - plan.expected.work_s, 0), NOISE_S)
        self._overheads_s.append(max(wall_s - work_s, 0) + once_s)
        self.scheduler.overhead_s = median_low(self._overheads_s)
