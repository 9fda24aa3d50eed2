"""From counted work to the constants that the scheduler plans and charges with."""

from dataclasses import dataclass

import numpy as np

from ...common._learning.count import Count
from ...common._settings.fields import StepWork
from ...common._settings.schema import Config

PAPER_SAMPLE_BYTES = 785
# The paper's constants are those of its own job, in which a sample takes so many operations.
_PAPER_ARITHMETIC = 4 * 784 * 10
_NO_WORK = Count(work=StepWork(**dict.fromkeys(StepWork.model_fields, 0)), steps=0)


@dataclass(frozen=True)
class Counted:
    """The work of one call, and the samples that it was spread over."""

    count: Count | None = None  # None if it is not known
    samples: int = 1

    def as_settings(self, config: Config, sample_bytes: int, *, is_exact: bool = True) -> Config:
        """The settings of a run whose samples cost as much, in one pass over them.

        Unless `is_exact`, its batch has whole samples and counts, so that it can be stored.
        """
        count = self.count or _NO_WORK
        batch_size: float = self.samples / max(count.steps, 1)
        batch_size = batch_size if is_exact else max(round(batch_size), 1)
        work = {kind: amount * batch_size / self.samples for kind, amount in count.work}
        work = work if is_exact else {kind: round(amount) for kind, amount in work.items()}
        operations = (count.work.arithmetic or count.work.values) / self.samples
        as_bytes = operations / _PAPER_ARITHMETIC * (config.cost.sample_bytes or PAPER_SAMPLE_BYTES)
        cost = {
            "sample_bytes": sample_bytes,
            "work_follows_model": True,
            "model_work": float(np.clip(as_bytes / sample_bytes, 1e-9, 1e9)),
            "step_work": StepWork.model_construct(**work),
        }
        train = config.train.model_copy(update={"batch_size": batch_size})
        return config.model_copy(
            update={"cost": config.cost.model_copy(update=cost), "train": train}
        )
