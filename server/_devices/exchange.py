"""One round's messages: an instruction to each device, and its checked reply."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message

from ...common._cost.profile import Profile
from ...common._cost.terms import DEVICE_TERMS, may_offload, offload_limit
from ...common._cost.work import Work
from ...common._protocol.messages import RULE_STATE, Instruction, Report, as_record, pack
from .._edge.arrivals import after_upload
from .._edge.intake import Intake, Ticket
from .._scheduling.round import Plan
from .._traffic import LocalModel, Traffic
from .replies import UnheardError, content_of, read_report, status_of
from .roster import Roster
from .spool import Spooled


class Exchange:
    def __init__(self, plan: Plan, roster: Roster, intake: Intake, traffic: Traffic) -> None:
        self._plan = plan
        self._roster = roster
        self._traffic = traffic
        self._replies: dict[int, Message] = {}
        self._raw: dict[int, Spooled] = {}
        cell, terms = plan.cell, plan.terms
        self._slowdown = roster.faults.slowdown(plan)
        can_offload = may_offload(cell, terms)
        self._most = np.where(can_offload, offload_limit(cell, terms.offload_share), 0)
        # An edge that waits must hear even from a device that has nothing new to send.
        calls = can_offload & (terms.offload_share > 0) if terms.edge else can_offload
        is_asked = ~roster.faults.dropped(plan)
        self._asked = {cell.names[i]: i for i in np.flatnonzero(is_asked).tolist()}
        self._nodes = {name: roster.node_id(name) for name in self._asked}
        self.tickets = intake.open(
            {name: self._most.item(i) for name, i in self._asked.items() if calls[i]}
        )

    def messages(self, timeout_s: float | None) -> Iterator[Message]:
        """A ticket opens the side channel for `timeout_s`. Equal downloads share one record."""

        @cache
        def download(last_change: int | None) -> dict[str, ArrayRecord]:
            parts = self._traffic.download(last_change)
            return {name: as_record(content) for name, content in parts.items()}

        for name, position in self._asked.items():
            raw: dict[str, Any] = dict(self._roster.kept(name, RULE_STATE))
            if self._plan.workload.devices_train:
                raw |= download(self._roster.last_change(name))
            content = pack(self._instruction(name, position, timeout_s), **raw)
            group = str(self._plan.round)
            yield Message(content, self._nodes[name], "train", group_id=group)
        download.cache_clear()

    def take(self, replies: Iterable[Message], spool: Path | None) -> None:
        for reply in replies:
            self._replies[node := reply.metadata.src_node_id] = reply
            if reply.has_content():
                self._raw[node] = Spooled(reply.content, spool)

    def read(self) -> tuple[Work, dict[str, Profile], dict[str, LocalModel]]:
        """What each device did, the profiles of those that were asked, and the models that came."""
        plan, roster, count = self._plan, self._roster, len(self._plan.cell)
        status, note = np.full(count, "dropped", dtype=object), np.full(count, None)
        offloaded, skipped = np.zeros((2, count), dtype=int)
        delivered = np.zeros(count, dtype=bool)
        gamma, loss, measured_j, measured_s = np.full((4, count), np.nan)
        profiles, models = {}, {}
        for name, i in self._asked.items():
            # Without a ticket, a device can leave to the edge only what is there already.
            most, profile = self._most.item(i), roster.members[name].profile
            ticket = self.tickets.get(name) or Ticket(name, most, "", delivered=most > 0)
            try:
                report, model = self._checked(self._nodes[name], ticket, profile, i)
            except UnheardError as error:
                status[i], note[i] = error.status, str(error)
                profile, offloaded[i] = after_upload(ticket, profile)
            else:
                status[i], note[i] = status_of(report, ticket)
                offloaded[i], skipped[i], gamma[i] = report.offloaded, report.skipped, report.gamma
                loss[i], measured_j[i], measured_s[i] = (
                    report.loss,
                    report.measured_j,
                    report.measured_s,
                )
                profile = report.profile or profile
                roster.heard_from(name, report, model)
                if model:
                    models[name] = model
            delivered[i], profiles[name] = ticket.delivered, roster.admitted(profile)
            if note[i] is not None:
                roster.on_fault(name, plan.round, status[i], note[i])
        work = Work(
            status, offloaded, skipped, gamma, delivered, self._slowdown,
            loss=loss, measured_j=measured_j, measured_s=measured_s, note=note,
        )  # fmt: skip
        return plan.with_late(work), profiles, models

    def _checked(
        self, node: int, ticket: Ticket, before: Profile, position: int
    ) -> tuple[Report, LocalModel | None]:
        plan, content = self._plan, content_of(self._replies.get(node))
        steps = None if plan.cell.step_samples is None else plan.cell.step_samples.item(position)
        report = read_report(content, plan.round, ticket, before, steps)
        if not (plan.workload.devices_train and report.status == "ok"):
            return report, None
        try:
            return report, self._traffic.decode(self._raw[node], plan.terms.bits.item(position))
        except ValueError as error:
            raise UnheardError("invalid", str(error)) from None

    def _instruction(self, name: str, position: int, timeout_s: float | None) -> Instruction:
        plan, cell = self._plan, self._plan.cell
        member, ticket = self._roster.members[name], self.tickets.get(name)
        terms = {key: getattr(plan.terms, key).item(position) for key in DEVICE_TERMS}
        return Instruction(
            round=plan.round,
            trains=plan.workload.devices_train,
            last_change=member.last_change,
            latest_change=plan.latest_change,
            download_bytes=plan.download_bytes.item(position),
            ticket=ticket.secret if ticket else None,
            processed=member.place,
            accepted_round=member.accepted_round,
            rate_bps=plan.full_rate_bps(position),
            max_offload=self._most.item(position),
            held=cell.held.item(position),
            slowdown=self._slowdown.item(position),
            budget_j=cell.budget_j.item(position),
            standby_j=0 if member.profile.battery_j is None else member.spent.standby_j,
            limits=plan.roll.limits.get(name),
            timeout_s=timeout_s,
            window_s=plan.expected.window_s,
            edge_s_per_sample=cell.edge_s_per_sample,
            terms={key: value for key, value in terms.items() if not math.isnan(value)},
        )
