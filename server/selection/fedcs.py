"""FedCS (Nishio and Yonetani 2019): as many devices as fit a deadline."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._errors import InputError
from ..policies import History
from ._base import Count, Selection, fastest_train_s

__all__ = ["FedCS"]


class FedCS(Selection):
    """It estimates with no offloading, and with uploads one after another over the whole band."""

    deadline_s: Annotated[float, Field(gt=0, le=1e9)]  # for the whole round
    count: Count | None = None

    def select(self, cell: Cell, history: History, state: dict[str, Any]) -> Array:
        """Add the device that lengthens the round least, for as long as the deadline holds."""
        train_s, chosen = fastest_train_s(cell), np.zeros(len(cell), dtype=bool)
        downloads_s = 8 * cell.broadcast_bytes / cell.rate_bps
        download_s = uploaded_s = 0.0
        for _ in range(min(self.count or len(cell), len(cell))):
            ends_s = np.maximum(uploaded_s, train_s) + cell.model_airtime_s
            rounds_s = cell.latency_s + np.maximum(download_s, downloads_s) + ends_s
            best = np.where(chosen, np.inf, rounds_s).argmin()
            if rounds_s[best] > self.deadline_s:
                break
            chosen[best] = True
            download_s, uploaded_s = max(download_s, downloads_s[best]), ends_s[best]
        if history.round == 1 and not chosen.any():
            raise InputError(
                f"no device meets selection.deadline_s={self.deadline_s:g}: the fastest needs "
                f"{rounds_s.min():.4g} s"
            )
        return chosen
