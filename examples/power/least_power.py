from dataclasses import replace

import numpy as np

from mecfl.server.policies import Cell, History, Policy, Terms, price

POWERS = np.geomspace(1e-6, 1, 300)


class LeastPower(Policy):
    """The power, band and clock that meet a deadline with the least energy (Yang et al. 2021).

    Once the band has a price, each device's best choice is independent of the others'.
    """

    deadline_s: float

    def terms(self, cell: Cell, history: History) -> Terms:
        count, devices = len(cell), np.arange(len(cell))
        free = replace(cell, budget_j=np.full(count, np.inf), battery_j=np.inf)
        equal = Terms(offload_share=0, upload_share=1 / count, gamma=1)
        full, work_s = price(free, equal), self.deadline_s - cell.lead_s
        if (full.train_s >= work_s).any():
            raise ValueError("a device cannot train by the deadline")

        # A choice is an upload time, which leaves the rest of the round to training, and a power.
        upload_s = np.geomspace(full.upload_s / count, work_s - full.train_s, 100)
        gamma = np.minimum(full.train_s / (work_s - upload_s), 1)
        joules = np.array([price(free, replace(equal, gamma=one)).energy_j for one in gamma])
        airtime_s = (
            np.array([price(free, replace(equal, power=p)).upload_s for p in POWERS]) / count
        )
        draw_w = cell.tx_power_w - np.outer(1 - POWERS, cell.radiated_w)
        joules = (joules - cell.tx_power_w * full.upload_s)[:, None] + upload_s[:, None] * draw_w
        joules = np.where(joules <= cell.budget_j, joules, np.inf).reshape(-1, count)
        shares = (airtime_s / upload_s[:, None]).reshape(-1, count)

        def best(band_price: float) -> np.ndarray:
            return np.argmin(joules + band_price * shares, axis=0)

        low, high = 1e-12, 1e12
        for _ in range(25):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if shares[best(middle), devices].sum() > 1 else (low, middle)
        chosen = best(high)
        share = shares[chosen, devices]
        if share.sum() > 1 or np.isinf(joules[chosen, devices]).any():
            raise ValueError("no plan meets the deadline within the budgets")
        when, power = np.divmod(chosen, len(POWERS))
        return Terms(0, share / share.sum(), gamma=gamma[when, devices], power=POWERS[power])
