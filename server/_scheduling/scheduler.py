"""Who takes part in a round, and on what terms."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._cost.cell import Cell
from ...common._cost.channel import Channel
from ...common._cost.charge import Cost, charge
from ...common._cost.profile import Workload
from ...common._cost.terms import can_upload, why_no_energy
from ...common._cost.testing import as_test
from ...common._cost.work import Work
from ...common._seeds import generator
from ...common._settings.schema import Config
from .._records.member import Member, Members
from .._records.rows import NOT_SELECTED, UNHEARD, DeviceRecord, RoundRecord
from .._state import prefixed, under
from ..policies import History, Policy
from ..selection import Selection
from .accounting import account, account_test, idle_draws
from .allocation import Allocation
from .checks import checked_choice, checked_multipliers, checked_terms
from .deadline import check_deadline, devices_deadline_s, expected_cost, within_deadline


class Scheduler:
    """Holds the members and their multipliers. `mecfl plan` and every runtime use the same one."""

    def __init__(
        self,
        config: Config,
        workload: Workload,
        channel: Channel,
        selection: Selection,
        policy: Policy,
        modelled_deadline_s: float | None,
    ) -> None:
        """`modelled_deadline_s` is `deadline.seconds`, unless a wall clock keeps that."""
        self.workload = workload
        self.policy = policy
        self.members = Members()
        self.overhead_s = 0.0  # the measured time of Flower's messages, with calibrated devices
        self._config = config
        self._channel = channel
        self._selection = selection
        self._modelled_deadline_s = modelled_deadline_s
        self._selection_state: dict[str, Any] = {}
        self._edge_trained = 0
        self._changes_sent = 0  # the rounds in which a model has gone to the devices

    def select(
        self, round_: int, absent: Collection[str], reserves_test: bool
    ) -> tuple[Cell, dict[str, DeviceRecord]]:
        """The cohort, and a record for each of its devices and each member that is unable."""
        everyone, gain_db = self._everyone(round_)
        if reserves_test:
            test_j = self._test_j(everyone)
            test_j = np.where(test_j <= everyone.budget_j, test_j, 0)
            everyone = replace(everyone, budget_j=everyone.budget_j - test_j)
        status = self._obstacles(everyone, absent)
        able = chosen = np.flatnonzero(status == "ok")
        if len(able):
            cell = everyone.select(able)
            history = self._history(cell, round_)
            chosen = able[checked_choice(self._selection, cell, history, self._selection_state)]
        status[able] = NOT_SELECTED
        status[chosen] = "ok"
        has_row = (status != NOT_SELECTED) | (self.members.table["unreported_j"] > 0)
        records = [
            self._first_record(round_, status.item(i), gain_db.item(i), everyone, i)
            for i in np.flatnonzero(has_row).tolist()
        ]
        cohort = self._with_latency(everyone.select(chosen), self.members.table[chosen])
        return cohort, {record.device: record for record in records}

    def allocate(self, round_: int, absent: Collection[str] = (), spent_s: float = 0) -> Allocation:
        """A round's budget covers the test at its end, which the last round has in any case."""
        config = self._config
        is_tested = config.tests_on_devices and config.is_tested(round_)
        if is_tested or not (config.tests_on_devices and config.stop.time_s):
            return self._allocate(round_, absent, is_tested)
        state = copy.deepcopy(self._selection_state)
        untested = self._allocate(round_, absent, reserves_test=False)
        if spent_s + untested.cell.lead_s + untested.expected.work_s < config.stop.time_s:
            return untested
        self._selection_state = state
        return self._allocate(round_, absent, reserves_test=True)

    def _allocate(self, round_: int, absent: Collection[str], reserves_test: bool) -> Allocation:
        """Select a cohort, ask the policy for its terms, and work out the round's deadline."""
        config = self._config
        cell, records = self.select(round_, absent, reserves_test)
        history = self._history(cell, round_)
        terms = checked_terms(self.policy, cell, history, bool(config.offload.reuse))
        if config.train.steps_follow_gamma:  # the bound is for devices that skip no samples
            terms = replace(terms, lower_bound_s=None)

        workload = self.workload
        if not terms.devices_train:
            workload, cell = workload.sending_only(), cell.sending_only()
        has_band = (terms.upload_share > 0) | (not workload.devices_train)
        for name in cell.names[~has_band]:
            records[name].status = "no_band"
        cell, terms = cell.select(has_band), terms.select(has_band)
        if self._modelled_deadline_s:
            deadline_s, skips = self._modelled_deadline_s, config.train.steps_follow_gamma
            cell, terms = within_deadline(deadline_s, cell, terms)
            check_deadline(deadline_s, cell, terms, round_, skips)
        expected = expected_cost(cell, terms)

        straggles = self._chance(config.straggle.probability, "straggle", cell, round_)
        known = self.members.rows(cell.names)
        straggles &= known["calibrated"] == 0  # their speed is real
        slowdown = np.where(straggles, config.straggle.slowdown, 1.0)
        return Allocation(
            cell=cell,
            workload=workload,
            latest_change=self._changes_sent + 1,
            download_bytes=np.broadcast_to(self._downloads(workload, known), len(cell)),
            history=self._history(cell, round_),
            terms=terms,
            expected=expected,
            edge_start=self._edge_trained,
            deadline_s=devices_deadline_s(config.deadline, terms, expected),
            reserves_test=reserves_test,
            is_timed=(slowdown != 1) | bool(self._modelled_deadline_s),
            dropped=self._chance(config.dropout, "dropout", cell, round_),
            slowdown=slowdown,
            records=records,
            unselected=len(self.members) - len(records),
        )

    def held_to_deadline(self, allocation: Allocation, work: Work) -> Work:
        """The same work, but `late` where a timed device's modelled upload ends too late."""
        work = replace(work, slowdown=allocation.slowdown)
        if not allocation.is_timed.any():
            return work
        ends_s = charge(allocation.cell, allocation.terms, work).upload_end_s
        is_late = work.has_worked & allocation.is_timed & (ends_s > allocation.deadline_s)
        return replace(work, status=np.where(is_late, "late", work.status))

    def close_round(self, allocation: Allocation, work: Work) -> RoundRecord:
        """Account for the round, and remember what each device did, with its new multiplier."""
        cell, members = allocation.cell, self.members
        overhead_s = max(self.overhead_s - cell.lead_s, 0.0)  # the measured time includes the lead
        allocation = allocation.with_arrivals(work)
        totals = account(allocation, work, members, overhead_s)
        self._changes_sent += allocation.workload.devices_train
        self._edge_trained += allocation.terms.edge.samples if allocation.terms.edge else 0
        records = [allocation.records[name] for name in cell.names]
        energy_j = np.array([record.energy_j or 0.0 for record in records])
        multipliers = checked_multipliers(self.policy, cell, allocation.history, energy_j)
        held = np.maximum(cell.held, work.at_edge) if self._config.offload.reuse else cell.held
        for i, record in enumerate(records):
            changes = {"is_empty": record.status == "empty_battery", "held": held.item(i)}
            if allocation.workload.change_bytes and record.status != "dropped":
                is_heard = work.has_worked[i] or record.status not in UNHEARD
                changes["last_change"] = allocation.latest_change if is_heard else 0
            if work.has_worked[i]:
                changes |= {
                    "delta": record.delta,
                    "multiplier": float(multipliers[i]),
                    "last_round": allocation.round,
                    "processed": members[record.device].processed + (record.processed or 0),
                    "last_processed": record.processed,
                }
            members.change(record.device, **changes)
        for name, record in allocation.records.items():
            if record.unreported_j:
                members.change(name, unreported_j=0.0)
        return totals

    def plan_test(self, allocation: Allocation, absent: Collection[str]) -> tuple[Array, Cost]:
        """The names of the members that can test the model now, and what that costs."""
        everyone, known = self._everyone(allocation.round)[0], self.members.table
        is_able = np.isin(self._obstacles(everyone, absent), ["ok", "no_samples"])
        is_able &= known["test_samples"] > 0
        left_j = everyone.budget_j
        if not allocation.reserves_test:
            records = map(allocation.records.get, everyone.names)
            spent_j = [record.energy_j or 0 if record else 0 for record in records]
            left_j = np.minimum(left_j, known["budget_j"] - spent_j)
        is_able &= self._test_j(everyone) <= left_j
        cell = self._with_latency(everyone.select(is_able), known[is_able])
        return cell.names, self._test_cost(cell, known[is_able])

    def close_test(
        self, totals: RoundRecord, records: dict[str, DeviceRecord], names: Array, cost: Cost
    ) -> RoundRecord:
        """Add a test, as `plan_test` gave it, to its round's records. Gives the new totals."""
        everyone, gain_db = self._everyone(totals.round)
        for i in np.flatnonzero(np.isin(everyone.names, names)).tolist():
            if everyone.names[i] not in records:
                record = self._first_record(
                    totals.round, NOT_SELECTED, gain_db.item(i), everyone, i
                )
                records[record.device] = record
        return account_test(totals, records, names, cost, self.members, self.workload)

    def arrays(self) -> dict[str, Array]:
        """For the checkpoint, beside the members."""
        edge = prefixed("edge", {"trained": self._edge_trained})
        changes = prefixed("model", {"changes_sent": self._changes_sent})
        return prefixed("selection", self._selection_state) | edge | changes

    def restore(self, members: Mapping[str, Member], arrays: Mapping[str, Array]) -> None:
        self._selection_state = under("selection", arrays)
        self._edge_trained = under("edge", arrays).get("trained", 0)
        self._changes_sent = under("model", arrays).get("changes_sent", 0)
        for name, member in members.items():
            self.members[name] = member

    def _everyone(self, round_: int) -> tuple[Cell, Array]:
        """All members with this round's channel, and their gains."""
        names, known, channel = self.members.names, self.members.table, self._channel
        gain_db = channel.gains_db(known["gain_db"], names, known["index"], round_)
        modelled_bps = channel.rate_bps(channel.snr_db(gain_db, known["tx_power_w"]))
        rate_bps = np.where(np.isnan(known["link_bps"]), modelled_bps, known["link_bps"])
        held = known["held"].astype(int)
        downloads = self._downloads(self.workload, known)
        cell = self.workload.cell(names, known, rate_bps, held, known["standby_j"], downloads)
        return self._with_latency(cell, known), gain_db

    def _downloads(self, workload: Workload, known: Array) -> Array | int:
        return workload.downloads(known["last_change"], self._changes_sent + 1)

    def _test_j(self, everyone: Cell) -> Array:
        """What a test takes of each budget. No rate bears on that, and some devices have none."""
        cell = replace(everyone, rate_bps=np.ones(len(everyone)))
        return self._test_cost(cell, self.members.table).energy_j

    def _test_cost(self, cell: Cell, known: Array) -> Cost:
        idle_w = idle_draws(self.members, self.workload)
        return charge(*as_test(cell, known, self.workload), link=self.workload.link, idle_w=idle_w)

    def _with_latency(self, cell: Cell, known: Array) -> Cell:
        """A round waits for the slowest of its processors to handle its messages."""
        edge = self.workload.edge
        round_s = float(known["round_s"].max(initial=edge.round_s if edge else 0))
        return replace(cell, latency_s=self.workload.latency_s + round_s)

    def _obstacles(self, everyone: Cell, absent: Collection[str]) -> Array:
        """Each member's status: `ok`, or why it cannot take part. A later reason wins."""
        known = self.members.table
        status = np.where(can_upload(everyone, 1.0), "ok", why_no_energy(everyone)).astype(object)
        status[everyone.rate_bps == 0] = "outage"
        status[everyone.samples == 0] = "no_samples"
        if absent:
            status[[name in absent for name in everyone.names]] = "offline"
        status[known["is_empty"] > 0] = "empty_battery"
        status[known["on_reserve"] > 0] = "low_battery"
        status[known["privacy_spent"] > 0] = "privacy_spent"
        return status

    def _first_record(
        self, round_: int, status: str, gain_db: float, everyone: Cell, position: int
    ) -> DeviceRecord:
        name = everyone.names[position]
        member = self.members[name]
        hardware = member.profile.hardware
        return DeviceRecord(
            round=round_,
            device=name,
            status=status,
            gain_db=None if hardware.link_bps else gain_db,
            rate_bps=everyone.rate_bps.item(position),
            cpu_hz=hardware.cpu_hz,
            budget_j=min(
                hardware.budget_j, math.inf if member.battery_j is None else member.battery_j
            ),
            samples=member.profile.samples,
            multiplier=member.multiplier,
            cycles_per_byte=hardware.cycles_per_byte,
            capacitance=hardware.capacitance,
            tx_power_w=hardware.tx_power_w,
            min_hz=hardware.min_hz,
            exponent=hardware.exponent,
            processed=0,
            upload_bytes=0,
            download_bytes=0,
            train_j=0.0,
            send_j=0.0,
            listen_j=0.0,
        )

    def _history(self, cell: Cell, round_: int) -> History:
        known = self.members.rows(cell.names)
        return History(
            seed=self._config.seed,
            round=round_,
            delta=known["delta"].copy(),
            multiplier=known["multiplier"].copy(),
            last_round=known["last_round"].astype(int),
            loss=known["loss"].copy(),
            edge_held=self.members.total("held"),
            processed=self.members.total("processed"),
            last_processed=known["last_processed"].copy(),
            member_samples=self.members.total("samples"),
            starts_trained=self._config.train.init_from is not None,
        )

    def _chance(self, probability: float, purpose: str, cell: Cell, round_: int) -> Array:
        if not probability:
            return np.zeros(len(cell), dtype=bool)
        draws = [
            generator(self._config.seed, purpose, name, round_).random() for name in cell.names
        ]
        return np.array(draws) < probability
