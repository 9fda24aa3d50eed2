"""The one function that makes a round's seconds and joules.

A device calls it for its battery and its pace, and the server for its deadline and its records.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._array import Array
from .._machines.link import Link
from . import equations
from .cell import Cell
from .terms import Terms
from .work import WAITED_FOR, Work


@dataclass(frozen=True)
class Cost:
    """Arrays have an entry for each device. Moments count from the end of the broadcast."""

    train_s: Array
    offload_s: Array
    upload_s: Array
    window_s: float  # when the last offload ends
    upload_end_s: Array
    train_j: Array
    send_j: Array
    energy_j: Array  # of those two, which is what a budget covers
    receive_j: Array
    tail_j: Array  # of a radio that stays awake after a transfer
    idle_j: Array  # for each entry of `idle_w`
    edge_samples: int  # that the edge trains on
    edge_start_s: float
    edge_train_s: float
    edge_j: float
    work_s: float  # when the last party is done
    time_s: float  # the whole round


def charge(
    cell: Cell,
    terms: Terms,
    work: Work,
    *,
    deadline_s: float = 0.0,
    overhead_s: float = 0.0,
    link: Link | None = None,
    idle_w: Sequence[float] | Array = (),
) -> Cost:
    """Equations 4 to 10 on one band, and what real machines spend while they wait.

    A round with a missing device lasts until `deadline_s`. `idle_w` has the draw of every machine
    that is on, whether or not it is in the cell.
    """
    offloaded, worked = work.offloaded, work.has_worked
    train_s = equations.train_s(cell, offloaded, work.gamma, work.skipped) * work.slowdown
    train_s = np.where(worked, train_s, 0)
    upload_s = np.where(worked, equations.upload_s(cell, terms.upload_share), 0)
    offload_s = equations.offload_s(cell, offloaded, terms.offload_share)
    send_j = equations.radio_j(cell, offloaded, terms.offload_share, terms.upload_share)
    train_j = equations.train_j(cell, offloaded, work.gamma, work.skipped)

    # Every offload takes up the band, even one that fails, and no upload starts before they end.
    window_s = float(offload_s.max(initial=0))
    upload_end_s = np.maximum(train_s, window_s) + upload_s

    devices_end_s = float(upload_end_s[work.counts].max(initial=window_s))
    if any(status in WAITED_FOR for status in work.status.tolist()):
        devices_end_s = max(devices_end_s, deadline_s)

    # An edge that trains on the samples of earlier rounds need not wait for those of this one.
    edge_samples, edge_start_s = int(work.at_edge.sum()), window_s
    if terms.edge:
        edge_samples, edge_start_s = terms.edge.samples, devices_end_s if terms.edge.last else 0.0
    edge_train_s = edge_samples * cell.edge_s_per_sample

    work_s = max(devices_end_s, edge_start_s + edge_train_s)
    airtime_s = equations.sent(cell, offloaded) @ cell.sample_airtime_s
    airtime_s += cell.model_airtime_s[work.counts].sum()
    assert airtime_s <= work_s * (1 + 1e-6), "the band is given out twice"

    time_s = cell.lead_s + work_s + overhead_s
    receive_j = tail_j = np.zeros(len(cell))
    if link:
        quiet_s = np.maximum(time_s - cell.download_s - upload_s - offload_s, 0)
        receive_j = np.full(len(cell), link.receive_w * cell.download_s)
        receive_j += link.receive_j_per_bit * 8 * cell.broadcast_bytes
        tail_j = link.tail_w * np.minimum(link.tail_s, quiet_s)
    return Cost(
        train_s=train_s,
        offload_s=offload_s,
        upload_s=upload_s,
        window_s=window_s,
        upload_end_s=upload_end_s,
        train_j=np.where(worked, train_j, 0),
        send_j=np.where(worked, send_j, 0),
        energy_j=np.where(worked, train_j + send_j, 0),
        receive_j=receive_j,
        tail_j=tail_j,
        idle_j=np.multiply(idle_w, time_s),
        edge_samples=edge_samples,
        edge_start_s=edge_start_s,
        edge_train_s=edge_train_s,
        edge_j=cell.edge_power_w * edge_train_s,
        work_s=work_s,
        time_s=time_s,
    )
