"""Charges a round's time and energy. All modelled seconds and joules are recorded here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...common._array import Array
from ...common._cost import equations as cost
from .allocation import Allocation, Outcome
from .member import Member
from .rows import COUNTED, UNHEARD, WAITED_FOR, RoundRecord


def account(
    allocation: Allocation, outcomes: Sequence[Outcome], members: Mapping[str, Member]
) -> RoundRecord:
    """Charge each device for what it did, complete `allocation.records`, and total the round.

    `outcomes` are in the order of `allocation.cell`. The members' profiles must already include
    this round's exposure.
    """
    cell, terms = allocation.cell, allocation.terms
    gamma, offloaded, untrained = _decisions(outcomes)
    train_s = cost.train_s(cell, untrained, gamma) * allocation.slowdown
    upload_s = cost.upload_s(cell, terms.upload_share)
    offload_s = cost.offload_s(cell, offloaded, terms.offload_share)
    radio_j = cost.radio_j(cell, offloaded, terms.offload_share, terms.upload_share)
    energy_j = cost.train_j(cell, untrained, gamma) + radio_j
    sent_bytes = cost.sent(cell, offloaded) * cell.sample_bytes

    for i, (name, outcome) in enumerate(zip(cell.names, outcomes, strict=True)):
        record = allocation.records[name]
        record.status, record.note = outcome.status, outcome.note
        record.offload_share = float(terms.offload_share[i])
        record.upload_share = float(terms.upload_share[i])
        record.delta, record.gamma = outcome.offloaded / record.samples, outcome.gamma
        record.sent_bytes, record.offload_s = int(sent_bytes[i]), float(offload_s[i])
        if outcome.gamma is not None:
            record.trained = record.samples - int(untrained[i])
            record.measured_energy_j = outcome.measured_j
            record.measured_time_s = outcome.measured_s
            record.train_s, record.upload_s = float(train_s[i]), float(upload_s[i])
            record.time_s, record.energy_j = record.train_s + record.upload_s, float(energy_j[i])
        elif outcome.status in UNHEARD:
            record.time_s = record.energy_j = None
    for name, record in allocation.records.items():
        record.exposure = members[name].profile.exposed / max(record.samples, 1)

    counted = np.array([outcome.status in COUNTED for outcome in outcomes], dtype=bool)
    delivered = np.array([outcome.delivered for outcome in outcomes], dtype=bool)
    edge_samples = int(offloaded[delivered].sum())
    edge_train_s = edge_samples * cell.edge_s_per_sample
    time_s = cost.round_s((train_s + upload_s)[counted], offload_s[delivered], edge_train_s)
    if any(outcome.status in WAITED_FOR for outcome in outcomes):
        time_s = max(time_s, allocation.deadline_s)
    return RoundRecord.of(
        list(allocation.records.values()),
        time_s=time_s + allocation.overhead_s,
        overhead_s=allocation.overhead_s,
        edge_cpu_hz=allocation.edge_cpu_hz,
        deadline_s=allocation.deadline_s,
        lower_bound_s=allocation.lower_bound_s,
        edge_samples=edge_samples,
        edge_train_s=edge_train_s,
    )


def mark_stragglers(allocation: Allocation, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """The outcomes, with `late` for each emulated straggler whose modelled time is too long.

    Any other device is late only if its reply does not arrive in time.
    """
    cell, (gamma, _, untrained) = allocation.cell, _decisions(outcomes)
    train_s = cost.train_s(cell, untrained, gamma) * allocation.slowdown
    time_s = train_s + cost.upload_s(cell, allocation.terms.upload_share)
    late = (gamma > 0) & (allocation.slowdown != 1) & (time_s > allocation.deadline_s)
    return [
        replace(outcome, status="late") if is_late else outcome
        for outcome, is_late in zip(outcomes, late, strict=True)
    ]


def _decisions(outcomes: Sequence[Outcome]) -> tuple[Array, Array, Array]:
    """Each device's gamma, its offloaded samples, and all samples that it did not train on."""
    gamma = np.array([outcome.gamma or 0.0 for outcome in outcomes])
    offloaded = np.array([outcome.offloaded for outcome in outcomes], dtype=int)
    skipped = np.array([outcome.skipped for outcome in outcomes], dtype=int)
    return gamma, offloaded, offloaded + skipped
