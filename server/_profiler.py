"""Ties modelled time to the wall clock: by pacing, or by measuring the edge and the messages."""

import time
from collections import deque
from statistics import median_low

import numpy as np

from ..common._cost.speed import NOISE_S, Speed, Timing
from ..common._data.dataset import BLOCK_BYTES, Dataset
from ..common._data.spec import Spec
from ..common._learning.training import Learner
from ..common._settings.schema import Config
from ._edge.training import EdgeUpdate
from ._scheduling.allocation import Allocation
from ._scheduling.scheduler import Scheduler

_POOLED_ROUNDS = 3  # so that one delayed message is not charged to the next round


class Profiler:
    """In a calibrated cell, it keeps the scheduler's estimates of both up to date."""

    def __init__(self, config: Config, scheduler: Scheduler, learner: Learner, spec: Spec) -> None:
        self._wanted = config.edge.measure
        if config.edge.hardware and config.edge.measure is None:
            self._wanted = False
        self._paced = config.pace
        self._scheduler = scheduler
        self._learner = learner
        self._spec = spec
        self._speed: Speed | None = None  # of the edge, once it is measured
        self._overheads_s: deque[float] = deque(maxlen=_POOLED_ROUNDS)

    def before_round(self) -> None:
        scheduler, wanted = self._scheduler, self._wanted
        if wanted is None:
            wanted = bool(scheduler.members.total("calibrated"))
        if wanted and not self._speed:
            sample_s = self._learner.seconds_per_sample(self._made_up_samples(), 0.5)
            self._set_speed(Speed.calibrated(sample_s / scheduler.workload.sample_bytes))

    def await_lead(self, lead_s: float) -> None:
        """A paced round takes as long to start as the model says."""
        if self._paced:
            time.sleep(lead_s)

    def edge_pace_s(self, allocation: Allocation) -> float:
        """How long the edge is to take for each sample. A measured edge runs at its own speed."""
        return allocation.cell.edge_s_per_sample if self._paced and not self._speed else 0.0

    def after_round(self, allocation: Allocation, edge: EdgeUpdate, wall_s: float) -> None:
        scheduler, workload = self._scheduler, self._scheduler.workload
        if self._speed and edge.samples:
            work_bytes = edge.samples * workload.sample_bytes * workload.epochs
            self._set_speed(self._speed.after(Timing(work_bytes=work_bytes, seconds=edge.wall_s)))

        records = [allocation.records[name] for name in allocation.cell.names]
        if any(r.measured_time_s for r in records) and all(r.status == "ok" for r in records):
            local_s = max(r.measured_time_s or (r.time_s or 0) * self._paced for r in records)
            waited_s = max(r.offload_s or 0 for r in records)
            if allocation.terms.edge:
                waited_s = local_s if allocation.terms.edge.last else 0
            edge_s = waited_s + edge.wall_s
            # What a round costs a device once is too small to be learnt as its speed.
            once_s = min(max(max(local_s, edge_s) - allocation.expected.work_s, 0), NOISE_S)
            self._overheads_s.append(max(wall_s - max(local_s, edge_s), 0) + once_s)
            scheduler.overhead_s = median_low(self._overheads_s)

    def _made_up_samples(self) -> Dataset:
        """To time training with. A server may have no samples of its own."""
        spec, count = self._spec, 8 * self._learner.settings.batch_size
        records = np.zeros(
            max(min(count, BLOCK_BYTES * 16 // spec.record.itemsize), 2), spec.record
        )
        if not spec.takes_integers:
            noise = np.random.default_rng(0).random(records["x"].shape, np.float32)
            values = noise * spec.spread(spec.scale) + spec.spread(spec.mean)
            records["x"] = values.clip(0, 255) if spec.dtype == "uint8" else values
        return Dataset(records["x"], records["y"], spec.classes, None, np.arange(len(records)))

    def _set_speed(self, speed: Speed) -> None:
        self._speed = speed
        update = {"edge_s_per_byte": speed.s_per_byte}
        self._scheduler.workload = self._scheduler.workload.model_copy(update=update)
