"""Pricing what happened in a round. Every modelled second and joule on record comes from here."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..common import _cost as cost
from ._rows import UNHEARD, WAITED_FOR, RoundRecord
from ._scheduler import Plan, Scheduler


@dataclass(frozen=True)
class Outcome:
    """What one device did. Without a gamma, it reported no training."""

    status: str
    _: KW_ONLY
    offloaded: int = 0
    gamma: float | None = None
    delivered: bool = False  # whether the edge got the offloaded samples
    note: str | None = None
    skipped: int = 0
    measured_j: float | None = None
    measured_s: float | None = None


def settle(scheduler: Scheduler, plan: Plan, outcomes: Sequence[Outcome]) -> RoundRecord:
    """Complete the plan's records, and update the members and their multipliers.

    `outcomes` follow `plan.cell`. Members' profiles must already show this round's exposure.
    """
    cell, offer = plan.cell, plan.offer
    reported = np.array([outcome.gamma is not None for outcome in outcomes], dtype=bool)
    gamma = np.array([outcome.gamma or 0.0 for outcome in outcomes])
    offloaded = np.array([outcome.offloaded for outcome in outcomes], dtype=int)
    untrained = offloaded + [outcome.skipped for outcome in outcomes]
    delivered = np.array([outcome.delivered for outcome in outcomes], dtype=bool)

    train_s = cost.train_s(cell, untrained, gamma) * plan.slowdown
    upload_s = cost.upload_s(cell, offer.upload_share)
    offload_s = cost.offload_s(cell, offloaded, offer.offload_share)
    radio_j = cost.radio_j(cell, offloaded, offer.offload_share, offer.upload_share)
    energy_j = np.where(reported, cost.train_j(cell, untrained, gamma) + radio_j, 0)
    sent_bytes = cost.sent(cell, offloaded) * cell.sample_bytes
    # Only an emulated straggler is late by the model. A real device is late by the clock.
    in_time = reported & ((plan.slowdown == 1) | (train_s + upload_s <= plan.deadline_s))
    multiplier = scheduler.policy.next_multiplier(cell, plan.history, energy_j)

    for i, (name, outcome) in enumerate(zip(cell.names, outcomes, strict=True)):
        member, record = scheduler.members[name], plan.records[name]
        record.status = "late" if reported[i] and not in_time[i] else outcome.status
        record.note = outcome.note
        record.offload_share = float(offer.offload_share[i])
        record.upload_share = float(offer.upload_share[i])
        record.delta, record.gamma = outcome.offloaded / record.samples, outcome.gamma
        record.sent_bytes, record.offload_s = int(sent_bytes[i]), float(offload_s[i])
        if outcome.delivered and scheduler.config.offload.reuse:
            member.held = max(member.held, outcome.offloaded)
        if reported[i]:
            member.delta, member.multiplier = record.delta, float(multiplier[i])
            record.trained = record.samples - int(untrained[i])
            record.measured_energy_j = outcome.measured_j
            record.measured_time_s = outcome.measured_s
            record.train_s, record.upload_s = float(train_s[i]), float(upload_s[i])
            record.time_s, record.energy_j = record.train_s + record.upload_s, float(energy_j[i])
        elif outcome.status in UNHEARD:
            record.time_s = record.energy_j = None
    for name, record in plan.records.items():
        record.exposure = scheduler.members[name].profile.exposed / max(record.samples, 1)

    records = list(plan.records.values())
    edge_samples = int(offloaded[delivered].sum())
    edge_train_s = edge_samples * cell.edge_s_per_sample
    time_s = cost.round_s((train_s + upload_s)[in_time], offload_s[delivered], edge_train_s)
    if any(record.status in WAITED_FOR for record in records):
        time_s = max(time_s, plan.deadline_s)  # the server waited for them
    return RoundRecord.of(
        records,
        time_s=time_s + scheduler.overhead_s,
        overhead_s=scheduler.overhead_s,
        edge_cpu_hz=scheduler.config.cost.cycles_per_byte / scheduler.workload.edge_s_per_byte,
        deadline_s=plan.deadline_s,
        lower_bound_s=plan.lower_bound_s,
        edge_samples=edge_samples,
        edge_train_s=edge_train_s,
    )
