"""Devices and the edge both train. The edge goes first if that pays, or else works beside them.

An edge's pass over samples from all devices is worth many rounds of a fresh model, since its steps
follow one another with no latency and no drift. The limits below were found by trial.
"""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ...common._cost import equations as cost
from ...common._cost.cell import Cell
from ...common._cost.terms import EdgeTerms, Terms
from .._planning.offload_window import fill_window
from ._base import History, Policy
from .optimal import Optimal

__all__ = ["Hybrid"]

_SENDING_SHARE = 0.1  # the most that samples take of the budget that the upload leaves
_MOST_PASSES = 2  # of the edge over its samples in a round, while they are all new
_LEAST_SPEED = 0.2  # an edge beside the devices helps only if it does this share of their work
_MOST_CLOSING = 0.5  # of a round's time, that the edge may add to it
_MOST_ROUNDS = 8  # that an opening may take the time of
_ENOUGH_SAMPLES = 1000  # an opening that must make do with fewer than this, and than all, is no use
_LEAST_SHARING = 0.5  # of the samples must be on devices that may send, or classes may be missing

Rate = Annotated[float, Field(gt=0, le=1e6)]


class Hybrid(Policy):
    """The devices get the shortest round without offloading, and the edge trains on a few samples.

    With an opening, the policy chooses from the cell's numbers. A fast edge trains alone in round
    1, and after each later aggregation. A slower one trains beside the devices. If neither would
    help, nothing is exposed.

    Attributes:
        edge_lr: The edge's learning rate, as a factor on `train.lr`.
        opening_passes: The edge's passes over its samples in round 1. With 0 there is no opening,
            and the edge always trains beside the devices.
        closing_passes: Its passes after the first aggregation.
        closing_lr: Its rate in those, as a factor on `edge_lr`.
        fade: Each round has this share of the closing passes of the one before, so that in the
            end the edge's few samples count no more than the others.
    """

    reuses_samples: ClassVar[bool] = True
    needs_reuse: ClassVar[bool] = True

    edge_lr: Rate = 1.0
    opening_passes: Annotated[float, Field(ge=0, le=1000)] = 0.0
    closing_passes: Annotated[float, Field(ge=0, le=1000)] = 1.0
    closing_lr: Rate = 0.1
    fade: Annotated[float, Field(gt=0, le=1)] = 0.9

    def terms(self, cell: Cell, history: History) -> Terms:
        none = np.zeros(len(cell), dtype=int)
        alone = Optimal().terms(replace(cell, max_offload=none, held=none), history)
        if np.isinf(cost.upload_s(cell, alone.upload_share)).all():
            return alone
        work_s = float(alone.deadline_s)
        if not self.opening_passes:
            return _in_idle_band(cell, alone, _beside(cell, history, work_s))

        round_s = cell.lead_s + work_s
        samples = _affordable_samples(cell, self.opening_passes, round_s)
        if samples and _enough_share(cell, history.member_samples):
            if history.round == 1 and not history.starts_trained:
                return self._opening(cell, samples)
            closing = self._closing(cell, history, round_s)
            return _in_idle_band(cell, alone, closing) if closing else alone
        devices_work = cost.local_samples(cell, none).sum()
        if _enough_share(cell) and work_s / cell.edge_s_per_sample >= _LEAST_SPEED * devices_work:
            return _in_idle_band(cell, alone, _beside(cell, history, work_s))
        return alone

    def edge_rate(self, done: float, round_: int) -> float:
        """Falling to 0 over the second half takes the noise out of the round's last steps."""
        return self.edge_lr * min(2 * (1 - done), 1)

    def _opening(self, cell: Cell, samples: int) -> Terms:
        """The devices send about so many samples, with the whole band and within their budgets."""
        cell = cell.sending_only()
        window_s = 1.001 * samples * _airtime_s(cell)
        delta, offload_share = fill_window(cell, window_s, 0.999 * cell.budget_j)
        at_edge = int(np.rint(delta * cell.samples).sum())
        return Terms(
            offload_share,
            upload_share=0.0,
            deadline_s=window_s,
            least_delta=delta,
            edge=EdgeTerms(int(self.opening_passes * at_edge), last=True),
            devices_train=False,
        )

    def _closing(self, cell: Cell, history: History, round_s: float) -> EdgeTerms | None:
        """None once its passes have faded to nearly nothing."""
        passes = self.closing_passes * self.fade ** max(history.round - 2, 0)
        most = _MOST_CLOSING * round_s / cell.edge_s_per_sample
        samples = int(min(passes * history.edge_held, most))
        return EdgeTerms(samples, last=True, rate=self.closing_lr) if passes > 0.05 else None


def _in_idle_band(cell: Cell, alone: Terms, edge: EdgeTerms) -> Terms:
    """The band is idle until the first device has trained, so samples travel for free till then."""
    upload_s = cost.upload_s(cell, alone.upload_share)
    idle_s = float(alone.deadline_s) - upload_s[np.isfinite(upload_s)].max()
    spare_j = np.maximum(cell.budget_j - cost.upload_j(cell, alone.upload_share), 0)
    delta, offload_share = fill_window(cell, idle_s, _SENDING_SHARE * spare_j)
    saves_work = cell.step_samples is None and delta.any()  # then a shorter round may exist
    return replace(
        alone,
        offload_share=offload_share,
        least_delta=delta,
        edge=edge,
        lower_bound_s=None if saves_work else alone.lower_bound_s,
    )


def _beside(cell: Cell, history: History, work_s: float) -> EdgeTerms:
    """The edge's few samples count for less as the devices go on through all the others.

    Its work shrinks too, or a fast edge would pull the model to its own samples in every round.
    """
    held = history.edge_held
    passes = _MOST_PASSES * min(held / max(history.processed, 1), 1)
    processed = history.processed + cost.local_samples(cell, cell.held).sum()
    weight = math.sqrt(min(held / max(processed, 1), 1))
    return EdgeTerms(int(min(work_s / cell.edge_s_per_sample, passes * held)), weight)


def _enough_share(cell: Cell, all_samples: int = 0) -> bool:
    """`all_samples` are those of all members, if the cell is only a selection of them."""
    sharing = cell.samples[cell.max_offload > 0].sum()
    return bool(sharing >= _LEAST_SHARING * max(cell.samples.sum(), all_samples))


def _affordable_samples(cell: Cell, passes: float, round_s: float) -> int:
    """How many an opening could use, or 0 if it does not pay. `round_s` is a usual round's time."""
    if not (allowed := int(cell.max_offload.sum())):
        return 0
    each_s = _airtime_s(cell) + passes * cell.edge_s_per_sample
    samples = min(allowed, int((_MOST_ROUNDS * round_s - cell.latency_s) / each_s))
    return samples if samples >= min(allowed, _ENOUGH_SAMPLES) else 0


def _airtime_s(cell: Cell) -> float:
    """Of one sample, on average over those that may leave."""
    return float(np.average(cell.sample_airtime_s, weights=cell.max_offload))
