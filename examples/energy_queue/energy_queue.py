import numpy as np

from mecfl.server.policies import Cell, History, Policy, Terms, price


class EnergyQueue(Policy):
    """Lyapunov's drift plus penalty: short rounds, within a long-run mean of joules a round.

    A device's multiplier is its queue: the joules by which it has passed its allowance.
    """

    allowance_j: float
    urgency: float  # the V of the literature: what a second of the round is worth, in J²

    def terms(self, cell: Cell, history: History) -> Terms:
        share = 1 / len(cell)
        full_s = price(cell, Terms(0, share, gamma=1)).train_s

        def drift_plus_penalty(terms: Terms) -> float:
            cost = price(cell, terms)
            return self.urgency * cost.time_s + history.multiplier @ cost.energy_j

        # Nobody gains by ending before the others, so only the common training time is chosen.
        times_s = full_s.max() * np.geomspace(1, 10, 40)
        plans = (Terms(0, share, gamma=np.maximum(full_s / time_s, 1e-3)) for time_s in times_s)
        return min(plans, key=drift_plus_penalty)

    def next_multiplier(self, cell: Cell, history: History, energy_j: np.ndarray) -> np.ndarray:
        return np.maximum(history.multiplier + energy_j - self.allowance_j, 0)
