import numpy as np

from mecfl.server.aggregation import Aggregation
from mecfl.server.policies import Policy, Terms, price


class StepsThatFit(Policy):
    """Each device takes as many steps as it can in the same time."""

    train_s: float

    def terms(self, cell, history):
        share = 1 / len(cell)
        step_s = price(cell, Terms(0, share, gamma=1, steps=1)).train_s
        steps = np.divide(self.train_s, step_s, out=np.ones(len(cell)), where=step_s > 0)
        return Terms(0, share, steps=np.maximum(np.floor(steps), 1))


class FedNova(Aggregation):
    """Averages each device's change per step, so that more steps give no more say.

    This is the form for plain SGD (Wang et al. 2020).
    """

    needs_senders = True

    def merge(self, changes, weights, state, senders):
        return (weights @ senders.steps) * (weights / senders.steps) @ changes
