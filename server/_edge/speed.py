"""Ties the edge's modelled time to the wall clock: by pacing it, or by measuring its speed."""

import numpy as np

from ...common._cost.speed import Speed, Timing
from ...common._cost.workload import Workload
from ...common._data.dataset import BLOCK_BYTES, Dataset
from ...common._data.spec import Spec
from ...common._learning.training import Learner
from ...common._settings.resources import EdgeConfig
from .._scheduling.round import Plan


class EdgeSpeed:
    def __init__(self, settings: EdgeConfig, is_paced: bool, learner: Learner, spec: Spec) -> None:
        self._settings = settings
        self.is_paced = is_paced
        self._learner = learner
        self._spec = spec
        self._speed: Speed | None = None  # once it is measured

    def measured(self, workload: Workload, has_calibrated_device: bool) -> Workload:
        """The workload with the latest estimate of the edge's speed, if one is wanted."""
        is_wanted = self._settings.measure
        if is_wanted is None:
            is_wanted = has_calibrated_device and not self._settings.hardware
        if is_wanted and not self._speed:
            sample_s = self._learner.seconds_per_sample(self._made_up_samples(), 0.5)
            self._speed = Speed.calibrated(sample_s / workload.sample_bytes)
        if not self._speed:
            return workload
        return workload.model_copy(update={"edge_s_per_byte": self._speed.s_per_byte})

    def pace_s(self, plan: Plan) -> float:
        """How long the edge is to take for each sample. A measured edge runs at its own speed."""
        return plan.cell.edge_s_per_sample if self.is_paced and not self._speed else 0.0

    def learn(self, workload: Workload, samples: int, wall_s: float) -> None:
        if self._speed and samples:
            work_bytes = samples * workload.sample_bytes * workload.epochs
            self._speed = self._speed.after(Timing(work_bytes=work_bytes, seconds=wall_s))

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
