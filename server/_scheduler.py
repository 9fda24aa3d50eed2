"""The server's side of the resource game, round by round. It has no Flower, torch or I/O."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields

import numpy as np

from ..common import _cost as cost
from ..common._config import DeviceRow
from ..common._cost import Array, Cell
from ..common._errors import RunError
from ..common._profile import Profile, Workload
from ..common._seeds import generator
from ..common._terms import Offer, Terms, best_response, can_upload, unaffordable
from ._rows import DeviceRecord
from ._setup import Setup
from .policies import History

FIRST_MULTIPLIER = 0.5


@dataclass
class Member:
    """What the server remembers of a device from round to round."""

    index: int  # of its row in the cell
    row: DeviceRow
    profile: Profile
    delta: float | None = None
    multiplier: float = FIRST_MULTIPLIER
    held: int = 0


@dataclass(frozen=True)
class Plan:
    cell: Cell  # the devices that have a share of the band
    history: History
    offer: Offer
    lower_bound_s: float | None
    edge_allowance_s: float  # about what the edge will need once the uploads are in
    deadline_s: float
    dropped: Array  # emulated faults
    slowdown: Array
    records: Mapping[str, DeviceRecord]  # of every member, filled in as far as it is known


class Scheduler:
    """Holds the policy and the members, and makes each round's plan."""

    def __init__(self, setup: Setup) -> None:
        self.config = setup.config
        self.policy = setup.policy
        self.workload = Workload.of(setup.config)
        self.members: dict[str, Member] = {}
        self.overhead_s = 0.0  # measured, in a cell with calibrated devices: Flower's own part
        self._channel = setup.channel

    def plan(self, round_: int, away: Collection[str] = ()) -> Plan:
        """Find who can take part with this round's gains, and get their terms from the policy."""
        everyone, records = self._survey(round_, away)
        cell = everyone.select(np.array([record.status == "ok" for record in records.values()]))
        terms = self.policy.terms(cell, self._history(cell, round_)) if len(cell) else Terms(0, 0)
        offer = _checked(terms, len(cell), type(self.policy).__name__)

        has_band = offer.upload_share > 0
        for name in cell.names[~has_band]:
            records[name].status = "no_band"
        cell, offer = cell.select(has_band), offer.select(has_band)
        time_s, edge_allowance_s = _foresee(cell, offer)
        config = self.config
        straggles = self._chance(config.straggle.probability, "straggle", cell, round_)
        straggles &= cell.min_hz == 0  # a calibrated device's speed is its own
        return Plan(
            cell=cell,
            history=self._history(cell, round_),
            offer=offer,
            # The bound is for devices that train on all that they keep.
            lower_bound_s=None if config.train.steps_follow_gamma else terms.lower_bound_s,
            edge_allowance_s=edge_allowance_s,
            deadline_s=max(config.deadline.seconds or config.deadline.slack * time_s, time_s),
            dropped=self._chance(config.dropout, "dropout", cell, round_),
            slowdown=np.where(straggles, config.straggle.slowdown, 1.0),
            records=records,
        )

    def _survey(self, round_: int, away: Collection[str]) -> tuple[Cell, dict[str, DeviceRecord]]:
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
            "offline": np.array([name in away for name in names]),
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
        return History(self.config.seed, round_, delta, np.array([m.multiplier for m in members]))

    def _chance(self, probability: float, purpose: str, cell: Cell, round_: int) -> Array:
        if not probability:
            return np.zeros(len(cell), dtype=bool)
        draws = [generator(self.config.seed, purpose, name, round_).random() for name in cell.names]
        return np.array(draws) < probability


def _foresee(cell: Cell, offer: Offer) -> tuple[float, float]:
    """The round time if every device answers as expected, and about the edge's part of it."""
    offloaded, gamma = best_response(cell, offer)
    free = np.isnan(offer.deadline_s) & can_upload(cell, offer.upload_share)
    skipped = unaffordable(cell, offloaded, offer.offload_share, offer.upload_share)
    train_s = cost.train_s(cell, offloaded + skipped, gamma)
    local_s = train_s + cost.upload_s(cell, offer.upload_share)
    offload_s = cost.offload_s(cell, offloaded, offer.offload_share)
    edge_train_s = float(offloaded[free].sum() * cell.edge_s_per_sample)
    deadline_s = float(np.nan_to_num(offer.deadline_s).max(initial=0))
    time_s = cost.round_s(local_s[free], offload_s[free], edge_train_s)
    return max(time_s, deadline_s), max(edge_train_s, deadline_s)


def _checked(terms: Terms, devices: int, policy: str) -> Offer:
    """A policy may be a user's own, so its terms are held to the rules before they are sent."""
    if not isinstance(terms, Terms):
        raise RunError(f"{policy}.terms must return Terms, not {type(terms).__name__}")

    def spread(name: str) -> Array:
        try:
            return np.broadcast_to(np.asarray(getattr(terms, name), dtype=float), devices)
        except (ValueError, TypeError):
            raise RunError(f"{policy}: {name} must be one number, or one for each device") from None

    def divides_band(share: Array) -> Array:
        return (share >= 0) & (share <= 1) & (share.sum() < 1 + 1e-9)

    offer = Offer(*(spread(field.name) for field in fields(Offer)))
    deadline_s, is_share = offer.deadline_s, "must be at least 0 and add up to at most 1"
    rules = {
        f"offload_share {is_share}": divides_band(offer.offload_share),
        f"upload_share {is_share}": divides_band(offer.upload_share),
        "delta must be from 0 to 1": (offer.delta >= 0) & (offer.delta <= 1),
        "gamma must be above 0 and at most 1": ~((offer.gamma <= 0) | (offer.gamma > 1)),
        "others_load_s must be finite": ~np.isinf(offer.others_load_s),
        "deadline_s must be finite and above 0": ~(np.isinf(deadline_s) | (deadline_s <= 0)),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise RunError(f"{policy}: {rule}")
    return offer
