"""Emulated faults: devices that drop out of a round, or straggle in it."""

from dataclasses import dataclass, replace

import numpy as np

from ...common._array import Array
from ...common._cost.work import Work, decide
from ...common._seeds import generator
from ...common._settings.resources import StraggleConfig
from .round import Plan


@dataclass(frozen=True)
class Faults:
    seed: int
    dropout: float
    straggle: StraggleConfig

    def dropped(self, plan: Plan) -> Array:
        return self._chance(self.dropout, "dropout", plan)

    def slowdown(self, plan: Plan) -> Array:
        """A factor on each device's training time. A calibrated device's speed is real."""
        straggles = self._chance(self.straggle.probability, "straggle", plan)
        straggles &= plan.roll.known["calibrated"][plan.chosen] == 0
        return np.where(straggles, self.straggle.slowdown, 1.0)

    def expected_work(self, plan: Plan, steps_follow_gamma: bool = False) -> Work:
        """What the devices would answer, for a plan that has none to ask."""
        work, dropped = decide(plan.cell, plan.terms, steps_follow_gamma), self.dropped(plan)
        work = replace(
            work,
            status=np.where(dropped, "dropped", work.status),
            offloaded=np.where(dropped, 0, work.offloaded),
            gamma=np.where(dropped, np.nan, work.gamma),
            slowdown=self.slowdown(plan),
        )
        return plan.with_late(work)

    def _chance(self, probability: float, purpose: str, plan: Plan) -> Array:
        if not probability:
            return np.zeros(len(plan.cell), dtype=bool)
        draws = [
            generator(self.seed, purpose, name, plan.round).random() for name in plan.cell.names
        ]
        return np.array(draws) < probability
