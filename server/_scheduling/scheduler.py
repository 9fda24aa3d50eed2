"""Plans who takes part in a round and on what terms, and settles what the round cost.

plan = scheduler.plan(round_)          a cell and its terms
done = scheduler.settle(plan, work)    a cost, with the members brought up to date
"""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.channel import Channel
from ...common._cost.charge import Cost, charge
from ...common._cost.profile import Profile
from ...common._cost.script import Script
from ...common._cost.terms import Terms, can_upload, why_no_energy
from ...common._cost.under_terms import under_terms
from ...common._cost.work import NOT_SELECTED, UNHEARD, Work
from ...common._cost.workload import Workload
from .._state import as_array, prefixed, under
from ..policies import History, Policy
from ..selection import Selection
from ..selection.all import All
from .checks import checked_choice, checked_multipliers, checked_terms
from .deadline import check_deadline, devices_deadline_s, expected_cost, within_deadline
from .members import Members
from .round import Absent, Plan, Roll, Round

_NOBODY: Absent = MappingProxyType({})
_SCRIPT = "script/rows"


@dataclass
class Scheduler:
    """Holds the members and their multipliers. `mecfl plan` and every runtime use the same one."""

    policy: Policy
    workload: Workload
    channel: Channel
    selection: Selection = field(default_factory=All)
    seed: int = 0
    reuse: bool = False  # the edge keeps the samples that it is sent
    slack: float = 2.0  # a round's deadline is this many times its planned time
    deadline_s: float | None = None  # or else this
    has_wall_clock: bool = False  # that keeps `deadline_s`, as on a network
    steps_follow_gamma: bool = False
    starts_trained: bool = False
    overhead_s: float = 0.0  # the measured time of Flower's messages, with calibrated devices
    script: Script = field(default_factory=Script)
    members: Members = field(default_factory=Members)
    time_s: float = 0.0  # of all rounds and tests so far
    _selection_state: dict[str, Any] = field(default_factory=dict)
    _edge_trained: int = 0
    _changes_sent: int = 0  # the rounds in which a model has gone to the devices

    def plan(
        self,
        round_: int,
        absent: Absent = _NOBODY,
        reserve_j: Array | None = None,
        unasked: Collection[str] = (),
    ) -> Plan:
        """Select a cohort, and ask the policy for its terms. It changes nothing.

        Each member keeps its `reserve_j` of the round's budget for a test, if it can afford that.
        The selection is not offered those that are `unasked`.
        """
        roll = self.roll(round_, absent)
        everyone, status = roll.cell, roll.status.copy()
        if reserve_j is not None:
            reserve_j = np.where(reserve_j <= everyone.budget_j, reserve_j, 0)
            everyone = replace(everyone, budget_j=everyone.budget_j - reserve_j)
            status = _obstacles(everyone, roll.known, roll.absent)

        if unasked:
            is_unasked = np.array([name in unasked for name in everyone.names])
            status[(status == "ok") & is_unasked] = NOT_SELECTED

        state = copy.deepcopy(self._selection_state)
        able = chosen = np.flatnonzero(status == "ok")
        if len(able):
            history = self._history(roll, able)
            chosen = able[checked_choice(self.selection, everyone.select(able), history, state)]
        status[able] = NOT_SELECTED

        cell = self.workload.with_latency(everyone.select(chosen), roll.known["round_s"][chosen])
        terms = checked_terms(self.policy, cell, self._history(roll, chosen), self.reuse)
        needs_band = terms.devices_train and self.workload.devices_train
        has_band = (terms.upload_share > 0) | (not needs_band)
        status[chosen] = np.where(has_band, "ok", "no_band")
        plan = self.plan_of(
            replace(roll, status=status), cell.select(has_band), terms.select(has_band)
        )
        return replace(plan, selection_state=state, is_reserved=reserve_j is not None)

    def plan_of(self, roll: Roll, cell: Cell, terms: Terms) -> Plan:
        """Work out the deadline of given terms. The cell has the roll's devices that are `ok`."""
        chosen, workload = np.flatnonzero(roll.status == "ok"), self.workload
        cell = under_terms(cell, terms)
        if self.steps_follow_gamma:  # the bound is for devices that skip no samples
            terms = replace(terms, lower_bound_s=None)
        if not terms.devices_train:
            workload, cell = workload.sending_only(), cell.sending_only()
        if modelled_s := None if self.has_wall_clock else self.deadline_s:
            cell, terms = within_deadline(modelled_s, cell, terms)
            check_deadline(modelled_s, cell, terms, roll.round, self.steps_follow_gamma)
        expected = expected_cost(cell, terms)
        downloads = workload.downloads(roll.known["last_change"][chosen], self._changes_sent + 1)
        return Plan(
            roll=roll,
            chosen=chosen,
            cell=cell,
            terms=terms,
            workload=workload,
            history=self._history(roll, chosen),
            expected=expected,
            deadline_s=devices_deadline_s(self.slack, self.deadline_s, terms, expected),
            holds_deadline=bool(modelled_s),
            latest_change=self._changes_sent + 1,
            download_bytes=np.broadcast_to(downloads, len(cell)),
            edge_start=self._edge_trained,
            is_reserved=False,
            selection_state=self._selection_state,
        )

    def settle(self, plan: Plan, work: Work, told: Mapping[str, Profile] | None = None) -> Round:
        """Charge the round, and remember what each device did, with its new multiplier.

        A device that has `told` its profile keeps count of its own battery.
        """
        members = self.members
        overhead_s = max(self.overhead_s - plan.cell.lead_s, 0.0)  # which was measured with it
        cost = charge(
            plan.cell, plan.terms, work, deadline_s=plan.deadline_s, overhead_s=overhead_s,
            link=plan.workload.link, idle_w=self.idle_w,
        )  # fmt: skip
        multipliers = checked_multipliers(self.policy, plan.cell, plan.history, cost.energy_j)
        unreported_j = members.table["unreported_j"].copy()
        self._update_cohort(plan, work, cost, multipliers, told or {})

        is_new = members.table["first_round"] == 0
        has_spent = (cost.idle_j[: len(members)] > 0) | (unreported_j > 0) | is_new
        has_spent[plan.chosen] = False
        for at in np.flatnonzero(has_spent).tolist():
            name, amounts = members.names[at], {"idle_j": cost.idle_j.item(at)}
            spent = members[name].spent.plus(plan.round, train_j=unreported_j.item(at), **amounts)
            members.change(name, spent=spent, unreported_j=0.0)

        self.time_s += cost.time_s
        self._selection_state = plan.selection_state
        self._changes_sent += plan.workload.devices_train
        self._edge_trained += plan.terms.edge.samples if plan.terms.edge else 0
        return Round(plan, work, cost, overhead_s, unreported_j, members.table.copy())

    def roll(self, round_: int, absent: Absent = _NOBODY) -> Roll:
        """All members as they are now, with this round's channel and the script's rows so far."""
        names, known = self.members.names, self.members.table.copy()
        if limits := self.script.limits(names, round_):
            for at, name in enumerate(names):
                if name in limits:
                    member = self.members[name]
                    known[at] = replace(member, profile=member.profile.within(limits[name])).row
        is_off = self.script.column("online", names, round_) == 0
        absent = {**absent, **dict.fromkeys(names[is_off], "the script has taken it offline")}
        gain_db, rate_bps = self._radio(names, known, round_)
        held = known["held"].astype(int)
        downloads = self.workload.downloads(known["last_change"], self._changes_sent + 1)
        cell = self.workload.cell(names, known, rate_bps, held, known["standby_j"], downloads)
        cell = self.workload.with_latency(cell, known["round_s"])
        return Roll(round_, cell, gain_db, _obstacles(cell, known, absent), known, limits, absent)

    @property
    def idle_w(self) -> Array:
        """The idle draw of each member, and then of the edge."""
        members_w = self.members.table["idle_w"] * self.workload.charges_idle
        return np.append(members_w, self.workload.edge_idle_w)

    def arrays(self) -> dict[str, Array]:
        """For the checkpoint, beside the members."""
        edge = prefixed("edge", {"trained": self._edge_trained})
        changes = prefixed("model", {"changes_sent": self._changes_sent})
        script = {_SCRIPT: as_array(self.script.encoded)} if self.script.rows else {}
        clock = prefixed("clock", {"time_s": self.time_s})
        return prefixed("selection", self._selection_state) | edge | changes | clock | script

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self._selection_state = under("selection", arrays)
        self._edge_trained = under("edge", arrays).get("trained", 0)
        self._changes_sent = under("model", arrays).get("changes_sent", 0)
        self.time_s = under("clock", arrays).get("time_s", self.time_s)
        if _SCRIPT in arrays:
            self.script = Script.decode(arrays[_SCRIPT].tobytes())

    def _radio(self, names: Array, known: Array, round_: int) -> tuple[Array, Array]:
        """Gains and rates. A measured rate replaces a plain gain's, and only caps a set one's."""
        channel, scripted_db = self.channel, self.script.column("gain_db", names, round_)
        gain_db = channel.gains_db(known["gain_db"], scripted_db, names, known["index"], round_)
        modelled_bps = channel.rate_bps(channel.snr_db(gain_db, known["tx_power_w"]))
        is_set = channel.is_set(known["gain_db"]) | ~np.isnan(scripted_db)
        is_replaced = ~is_set & ~np.isnan(known["link_bps"])
        capped_bps = np.fmin(
            modelled_bps, np.where(known["link_was_slow"], known["link_bps"], np.nan)
        )
        return np.where(is_replaced, np.nan, gain_db), np.where(
            is_replaced, known["link_bps"], capped_bps
        )

    def _update_cohort(
        self, plan: Plan, work: Work, cost: Cost, multipliers: Array, told: Mapping[str, Profile]
    ) -> None:
        cell, workload = plan.cell, plan.workload
        held = np.maximum(cell.held, work.at_edge) if self.reuse else cell.held
        full_s = np.nan_to_num(cost.train_s * work.gamma / work.slowdown)
        processed = work.trained(cell) * workload.passes
        losses = np.broadcast_to(work.loss, len(cell))
        for i, (name, at) in enumerate(zip(cell.names, plan.chosen.tolist(), strict=True)):
            member, status = self.members[name], work.status.item(i)
            changes = {
                "profile": told.get(name) or member.profile.after_spending(cost.energy_j.item(i)),
                "is_empty": status == "empty_battery",
                "held": held.item(i),
                "unreported_j": 0.0,
                "spent": member.spent.plus(
                    plan.round,
                    full_s=full_s.item(i),
                    send_s=cost.upload_s.item(i) + cost.offload_s.item(i),
                    train_j=cost.train_j.item(i) + member.unreported_j,
                    send_j=cost.send_j.item(i),
                    receive_j=cost.receive_j.item(i),
                    tail_j=cost.tail_j.item(i),
                    idle_j=cost.idle_j.item(at),
                ),
            }
            if workload.change_bytes and status != "dropped":
                is_heard = work.has_worked[i] or status not in UNHEARD
                changes["last_change"] = plan.latest_change if is_heard else 0
            if work.has_worked[i]:
                changes |= {
                    "delta": work.offloaded.item(i) / cell.samples.item(i),
                    "multiplier": float(multipliers[i]),
                    "last_round": plan.round,
                    "last_j": cost.energy_j.item(i),
                    "processed": member.processed + processed.item(i),
                    "last_processed": processed.item(i),
                    "loss": None if np.isnan(losses[i]) else losses.item(i),
                }
            self.members.change(name, **changes)

    def _history(self, roll: Roll, positions: Array) -> History:
        known = roll.known[positions]
        return History(
            seed=self.seed,
            round=roll.round,
            delta=known["delta"].copy(),
            multiplier=known["multiplier"].copy(),
            last_round=known["last_round"].astype(int),
            loss=known["loss"].copy(),
            edge_held=self.members.total("held"),
            processed=self.members.total("processed"),
            last_processed=known["last_processed"].copy(),
            member_samples=self.members.total("samples"),
            starts_trained=self.starts_trained,
            energy_j=known["last_j"].copy(),
            spent_j=known["working_j"].copy(),
            time_s=self.time_s,
        )


def _obstacles(everyone: Cell, known: Array, absent: Collection[str]) -> Array:
    """Each member's status: `ok`, or why it cannot take part. A later reason wins."""
    status = np.where(can_upload(everyone, 1.0), "ok", why_no_energy(everyone)).astype(object)
    status[everyone.rate_bps == 0] = "outage"
    status[everyone.samples == 0] = "no_samples"
    if absent:
        status[[name in absent for name in everyone.names]] = "offline"
    status[known["is_empty"] > 0] = "empty_battery"
    status[known["on_reserve"] > 0] = "low_battery"
    status[known["is_spent"] > 0] = "privacy_spent"
    return status
