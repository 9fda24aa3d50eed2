"""Devices and the edge both train. The edge goes first if that pays, or else works beside them.

An edge's pass over samples from all devices is worth many rounds of a fresh model, since its steps
follow one another with no latency and no drift. The limits below were found by trial.
"""

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from ...common._cost import equations as cost
from ...common._cost.cell import Cell
from ...common._cost.terms import EdgeTerms, Terms
from .._planning.offload_window import fill_window
from .._planning.opening import airtime_s, falling_rate, opening
from ._base import History, Policy
from .optimal import without_offloading

__all__ = ["Hybrid"]

_SENDING_SHARE = 0.1  # the most that samples take of the budget that the upload leaves
_MOST_PASSES = 2  # of the edge over its samples in a round, while they are all new
_LEAST_SPEED = 0.2  # an edge beside the devices helps only if it does this share of their work
_MOST_CLOSING = 0.5  # of a round's time, that the edge may add to it
_ENOUGH_SAMPLES = 1000  # an opening that must make do with fewer than this, and than all, is no use
_SLOW_SENDING = 1 / 3  # of a round's time, for that many samples
_FEW_FADE = 0.95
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
        opens: When there is an opening: `if_it_fits` into `opening_rounds`, `never`, or
            `if_it_pays`. The last leaves it out where samples are slow to send, and the idle band
            brings the edge enough of them for nothing.
        opening_rounds: The opening may take as long as this many usual rounds. It uses only the
            samples that fit into that time, and the others travel later, while the band is idle.
        closing_passes: Its passes after the first aggregation.
        closing_lr: Its rate in those, as a factor on `edge_lr`.
        fade: Each round has this share of the closing passes of the one before, so that in the
            end the edge's few samples count no more than the others.
        few_weight: Where most samples are on devices that share none, the edge trains beside the
            devices, and its change has this weight at first. With 0, nothing is exposed there.
    """

    reuses_samples: ClassVar[bool] = True
    needs_reuse: ClassVar[bool] = True

    edge_lr: Rate = 1.0
    opening_passes: Annotated[float, Field(ge=0, le=1000)] = 0.0
    opens: Literal["never", "if_it_pays", "if_it_fits"] = "if_it_fits"
    opening_rounds: Annotated[float, Field(ge=0, le=1000)] = 8.0
    closing_passes: Annotated[float, Field(ge=0, le=1000)] = 1.0
    closing_lr: Rate = 0.1
    fade: Annotated[float, Field(gt=0, le=1)] = 0.9
    few_weight: Annotated[float, Field(ge=0, le=1)] = 0.0

    def terms(self, cell: Cell, history: History) -> Terms:
        alone = without_offloading(cell, history)
        if np.isinf(cost.upload_s(cell, alone.upload_share)).all():
            return alone
        work_s = float(alone.deadline_s)
        if not self.opening_passes:
            return _in_idle_band(cell, alone, _beside(cell, history, work_s))

        round_s = cell.lead_s + work_s
        least_work = _LEAST_SPEED * cost.local_samples(cell, 0 * cell.held).sum()
        samples = self._opening_samples(cell, round_s, _idle_s(cell, alone), least_work)
        if samples and _enough_share(cell, history.member_samples):
            if history.round == 1 and not history.starts_trained:
                return opening(cell, samples, self.opening_passes)
            closing = self._closing(cell, history, round_s)
            return _in_idle_band(cell, alone, closing) if closing else alone
        if work_s / cell.edge_s_per_sample < least_work:
            return alone
        if _enough_share(cell):
            return _in_idle_band(cell, alone, _beside(cell, history, work_s))
        if self.few_weight and cell.max_offload.any():
            return _in_idle_band(cell, alone, self._beside_few(cell, history, work_s))
        return alone

    def edge_rate(self, done: float, round_: int) -> float:
        return self.edge_lr * falling_rate(done)

    def _opening_samples(self, cell: Cell, round_s: float, idle_s: float, least_work: float) -> int:
        """How many an opening could use, or 0 if there should be none."""
        if self.opens == "never" or not (allowed := int(cell.max_offload.sum())):
            return 0
        sample_s = airtime_s(cell)
        is_slow = _ENOUGH_SAMPLES * sample_s > _SLOW_SENDING * round_s
        comes_free = idle_s / sample_s >= least_work
        if self.opens == "if_it_pays" and is_slow and comes_free:
            return 0
        each_s = sample_s + self.opening_passes * cell.edge_s_per_sample
        samples = min(allowed, int((self.opening_rounds * round_s - cell.latency_s) / each_s))
        return samples if samples >= min(allowed, _ENOUGH_SAMPLES) else 0

    def _beside_few(self, cell: Cell, history: History, work_s: float) -> EdgeTerms:
        """Its samples may lack classes, so the edge must never have the last word."""
        samples = min(work_s / cell.edge_s_per_sample, _MOST_PASSES * history.edge_held)
        return EdgeTerms(int(samples), self.few_weight * _FEW_FADE ** (history.round - 1))

    def _closing(self, cell: Cell, history: History, round_s: float) -> EdgeTerms | None:
        """None once its passes have faded to nearly nothing."""
        passes = self.closing_passes * self.fade ** max(history.round - 2, 0)
        most = _MOST_CLOSING * round_s / cell.edge_s_per_sample
        samples = int(min(passes * history.edge_held, most))
        return EdgeTerms(samples, last=True, rate=self.closing_lr) if passes > 0.05 else None


def _idle_s(cell: Cell, alone: Terms) -> float:
    """The band is idle until the first device has trained, so samples travel for free till then."""
    upload_s = cost.upload_s(cell, alone.upload_share)
    return float(alone.deadline_s) - upload_s[np.isfinite(upload_s)].max()


def _in_idle_band(cell: Cell, alone: Terms, edge: EdgeTerms) -> Terms:
    spare_j = np.maximum(cell.budget_j - cost.upload_j(cell, alone.upload_share), 0)
    delta, offload_share = fill_window(cell, _idle_s(cell, alone), _SENDING_SHARE * spare_j)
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
