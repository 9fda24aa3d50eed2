"""Who takes part in a round, and on what terms. It has no Flower, torch or I/O."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..common._array import Array
from ..common._cost import equations as cost
from ..common._cost.cell import Cell
from ..common._cost.channel import Channel
from ..common._cost.profile import Workload
from ..common._cost.terms import TermArrays, Terms, best_response, can_upload, unaffordable
from ..common._errors import RunError
from ..common._seeds import generator
from ..common._settings.schema import Config
from ._records.accounting import account
from ._records.allocation import Allocation, Outcome
from ._records.member import Member
from ._records.rows import DeviceRecord, RoundRecord
from .policies import History, Policy


@dataclass(frozen=True)
class Cohort:
    """The devices that are selected for a round."""

    round: int
    cell: Cell
    records: dict[str, DeviceRecord]  # of every member; the status says why one sits out


class Scheduler:
    """Holds the members and their multipliers. `mecfl plan` and every runtime use the same one."""

    def __init__(self, config: Config, policy: Policy, channel: Channel) -> None:
        self.policy = policy
        self.workload = Workload.of(config)
        self.members: dict[str, Member] = {}
        self.overhead_s = 0.0  # the measured time of Flower's messages, with calibrated devices
        self._config = config
        self._channel = channel

    def select(self, round_: int, absent: Collection[str] = ()) -> Cohort:
        """The members that are able to take part, given this round's channel."""
        everyone, records = self._survey(round_, absent)
        able = np.array([record.status == "ok" for record in records.values()])
        return Cohort(round_, everyone.select(able), records)

    def allocate(self, cohort: Cohort) -> Allocation:
        """Ask the policy for the cohort's terms, and work out the round's deadline."""
        config, cell, round_ = self._config, cohort.cell, cohort.round
        given = self.policy.terms(cell, self._history(cell, round_)) if len(cell) else Terms(0, 0)
        terms = _checked(given, len(cell), type(self.policy).__name__)

        has_band = terms.upload_share > 0
        for name in cell.names[~has_band]:
            cohort.records[name].status = "no_band"
        cell, terms = cell.select(has_band), terms.select(has_band)
        time_s, edge_allowance_s = _predict(cell, terms)
        straggles = self._chance(config.straggle.probability, "straggle", cell, round_)
        straggles &= cell.min_hz == 0  # a calibrated device's speed is not emulated
        return Allocation(
            cell=cell,
            history=self._history(cell, round_),
            terms=terms,
            # The bound holds only for devices that train on all the samples that they keep.
            lower_bound_s=None if config.train.steps_follow_gamma else given.lower_bound_s,
            edge_allowance_s=edge_allowance_s,
            edge_cpu_hz=config.cost.cycles_per_byte / self.workload.edge_s_per_byte,
            overhead_s=self.overhead_s,
            deadline_s=max(config.deadline.seconds or config.deadline.slack * time_s, time_s),
            dropped=self._chance(config.dropout, "dropout", cell, round_),
            slowdown=np.where(straggles, config.straggle.slowdown, 1.0),
            records=cohort.records,
        )

    def close_round(self, allocation: Allocation, outcomes: Sequence[Outcome]) -> RoundRecord:
        """Account for the round, and remember each device's delta, multiplier and held samples."""
        totals = account(allocation, outcomes, self.members)
        records = [allocation.records[name] for name in allocation.cell.names]
        energy_j = np.array([record.energy_j or 0.0 for record in records])
        multipliers = self.policy.next_multiplier(allocation.cell, allocation.history, energy_j)
        for i, (record, outcome) in enumerate(zip(records, outcomes, strict=True)):
            member = self.members[record.device]
            if outcome.delivered and self._config.offload.reuse:
                member.held = max(member.held, outcome.offloaded)
            if outcome.gamma is not None:
                member.delta, member.multiplier = record.delta, float(multipliers[i])
        return totals

    def _survey(self, round_: int, absent: Collection[str]) -> tuple[Cell, dict[str, DeviceRecord]]:
        """All members with this round's channel, and for each the reason, if any, to sit out."""
        names = sorted(self.members)
        members = [self.members[name] for name in names]
        profiles = [member.profile for member in members]
        gain_db = np.array([self._channel.gain_db(m.row, m.index, round_) for m in members])
        power_w = np.array([profile.hardware.tx_power_w for profile in profiles])
        link_bps = np.array([profile.hardware.link_bps or 0.0 for profile in profiles])
        emulated_bps = self._channel.rate_bps(self._channel.snr_db(gain_db, power_w))
        rate_bps = np.where(link_bps > 0, link_bps, emulated_bps)
        cell = self.workload.cell(names, profiles, rate_bps, np.array([m.held for m in members]))
        reasons = {
            "low_battery": np.array([profile.on_reserve for profile in profiles]),
            "offline": np.array([name in absent for name in names]),
            "no_samples": cell.samples == 0,
            "outage": rate_bps == 0,
            "no_energy": ~can_upload(cell, 1.0),
        }
        status = np.select(list(reasons.values()), list(reasons), "ok").tolist()
        return cell, {
            name: DeviceRecord(
                round=round_,
                device=name,
                status=status[i],
                gain_db=None if link_bps[i] else float(gain_db[i]),
                rate_bps=float(rate_bps[i]),
                cpu_hz=profiles[i].hardware.cpu_hz,
                budget_j=profiles[i].hardware.budget_j,
                samples=profiles[i].samples,
                multiplier=members[i].multiplier,
                cycles_per_byte=profiles[i].hardware.cycles_per_byte,
                capacitance=profiles[i].hardware.capacitance,
                tx_power_w=profiles[i].hardware.tx_power_w,
                min_hz=profiles[i].hardware.min_hz,
            )
            for i, name in enumerate(names)
        }

    def _history(self, cell: Cell, round_: int) -> History:
        members = [self.members[name] for name in cell.names]
        delta = np.array([member.delta for member in members], dtype=float)
        return History(self._config.seed, round_, delta, np.array([m.multiplier for m in members]))

    def _chance(self, probability: float, purpose: str, cell: Cell, round_: int) -> Array:
        if not probability:
            return np.zeros(len(cell), dtype=bool)
        draws = [
            generator(self._config.seed, purpose, name, round_).random() for name in cell.names
        ]
        return np.array(draws) < probability


def _predict(cell: Cell, terms: TermArrays) -> tuple[float, float]:
    """The round time if every device answers as expected, and about the edge's part of it."""
    offloaded, gamma = best_response(cell, terms)
    free = np.isnan(terms.deadline_s) & can_upload(cell, terms.upload_share)
    skipped = unaffordable(cell, offloaded, terms.offload_share, terms.upload_share)
    train_s = cost.train_s(cell, offloaded + skipped, gamma)
    local_s = train_s + cost.upload_s(cell, terms.upload_share)
    offload_s = cost.offload_s(cell, offloaded, terms.offload_share)
    edge_train_s = float(offloaded[free].sum() * cell.edge_s_per_sample)
    deadline_s = float(np.nan_to_num(terms.deadline_s).max(initial=0))
    time_s = cost.round_s(local_s[free], offload_s[free], edge_train_s)
    return max(time_s, deadline_s), max(edge_train_s, deadline_s)


def _checked(given: Terms, devices: int, policy: str) -> TermArrays:
    """A policy may be a user's own, so its terms are checked before they are sent."""
    if not isinstance(given, Terms):
        raise RunError(f"{policy}.terms must return Terms, not {type(given).__name__}")

    def spread(name: str) -> Array:
        try:
            return np.broadcast_to(np.asarray(getattr(given, name), dtype=float), devices)
        except (ValueError, TypeError):
            raise RunError(f"{policy}: {name} must be one number, or one for each device") from None

    def divides_band(share: Array) -> Array:
        return (share >= 0) & (share <= 1) & (share.sum() < 1 + 1e-9)

    terms = TermArrays(*(spread(field.name) for field in fields(TermArrays)))
    deadline_s, is_share = terms.deadline_s, "must be at least 0 and add up to at most 1"
    rules = {
        f"offload_share {is_share}": divides_band(terms.offload_share),
        f"upload_share {is_share}": divides_band(terms.upload_share),
        "delta must be from 0 to 1": (terms.delta >= 0) & (terms.delta <= 1),
        "gamma must be above 0 and at most 1": ~((terms.gamma <= 0) | (terms.gamma > 1)),
        "others_load_s must be finite": ~np.isinf(terms.others_load_s),
        "deadline_s must be finite and above 0": ~(np.isinf(deadline_s) | (deadline_s <= 0)),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise RunError(f"{policy}: {rule}")
    return terms
