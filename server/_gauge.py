"""The edge's measurements of itself, for cells whose devices are calibrated."""

from ..common._data.dataset import Dataset
from ..common._profile import revised
from ..common._training import Learner
from ._edge import EdgeUpdate
from ._scheduler import Plan, Scheduler

_LEAST_TRAIN_S = 0.01


class Gauge:
    """Keeps the scheduler's edge speed, and the time that messages take, up to date."""

    def __init__(self, scheduler: Scheduler, learner: Learner, test: Dataset) -> None:
        self._scheduler = scheduler
        self._learner = learner
        self._test = test
        self.is_on = False

    def before_round(self) -> None:
        scheduler = self._scheduler
        wanted = scheduler.config.edge.measure
        if wanted is None:
            wanted = any(m.profile.hardware.calibrated for m in scheduler.members.values())
        if wanted and not self.is_on:
            self.is_on = True
            # The test set only times the training. The weights are discarded.
            sample_s = self._learner.seconds_per_sample(self._test, 0.5)
            self._set_speed(sample_s / scheduler.workload.sample_bytes)

    def after_round(self, plan: Plan, edge: EdgeUpdate, wall_s: float) -> None:
        scheduler, workload = self._scheduler, self._scheduler.workload
        if self.is_on and edge.samples and edge.wall_s > _LEAST_TRAIN_S:
            seen = edge.wall_s / (edge.samples * workload.sample_bytes * workload.epochs)
            self._set_speed(revised(workload.edge_s_per_byte, seen))

        records = [plan.records[name] for name in plan.cell.names]
        if any(r.measured_time_s for r in records) and all(r.status == "ok" for r in records):
            paced = scheduler.config.pace
            local_s = max(r.measured_time_s or (r.time_s or 0) * paced for r in records)
            edge_s = max(r.offload_s or 0 for r in records) + edge.wall_s
            seen = max(wall_s - max(local_s, edge_s), 0)
            scheduler.overhead_s = revised(scheduler.overhead_s, seen)

    def _set_speed(self, s_per_byte: float) -> None:
        workload = self._scheduler.workload
        self._scheduler.workload = workload.model_copy(update={"edge_s_per_byte": s_per_byte})
