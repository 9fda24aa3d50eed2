"""Ties modelled time to the wall clock: by pacing, or by measuring the edge and the messages."""

import time

from ..common._cost.profile import revised
from ..common._data.dataset import Dataset
from ..common._learning.training import Learner
from ..common._settings.schema import Config
from ._edge.training import EdgeUpdate
from ._records.allocation import Allocation
from ._scheduler import Scheduler

_LEAST_TRAIN_S = 0.01


class Profiler:
    """In a calibrated cell, it keeps the scheduler's estimates of both up to date."""

    def __init__(
        self, config: Config, scheduler: Scheduler, learner: Learner, test: Dataset
    ) -> None:
        self._wanted = config.edge.measure
        self._paced = config.pace
        self._scheduler = scheduler
        self._learner = learner
        self._test = test
        self._is_on = False

    def before_round(self) -> None:
        scheduler, wanted = self._scheduler, self._wanted
        if wanted is None:
            wanted = bool(scheduler.members.column("calibrated").any())
        if wanted and not self._is_on:
            self._is_on = True
            # The test set serves only to time the training. The weights are discarded.
            sample_s = self._learner.seconds_per_sample(self._test, 0.5)
            self._set_speed(sample_s / scheduler.workload.sample_bytes)

    def await_broadcast(self, allocation: Allocation) -> None:
        """A paced round takes as long to start as the model says."""
        if self._paced:
            time.sleep(allocation.lead_s)

    def edge_pace_s(self, allocation: Allocation) -> float:
        """How long the edge is to take for each sample. A measured edge runs at its own speed."""
        return allocation.cell.edge_s_per_sample if self._paced and not self._is_on else 0.0

    def after_round(self, allocation: Allocation, edge: EdgeUpdate, wall_s: float) -> None:
        scheduler, workload = self._scheduler, self._scheduler.workload
        if self._is_on and edge.samples and edge.wall_s > _LEAST_TRAIN_S:
            seen = edge.wall_s / (edge.samples * workload.sample_bytes * workload.epochs)
            self._set_speed(revised(workload.edge_s_per_byte, seen))

        records = [allocation.records[name] for name in allocation.cell.names]
        if any(r.measured_time_s for r in records) and all(r.status == "ok" for r in records):
            local_s = max(r.measured_time_s or (r.time_s or 0) * self._paced for r in records)
            waited_s = 0 if allocation.edge else max(r.offload_s or 0 for r in records)
            edge_s = waited_s + edge.wall_s
            seen = max(wall_s - max(local_s, edge_s), 0)
            scheduler.overhead_s = revised(scheduler.overhead_s, seen)

    def _set_speed(self, s_per_byte: float) -> None:
        workload = self._scheduler.workload
        self._scheduler.workload = workload.model_copy(update={"edge_s_per_byte": s_per_byte})
