"""One round of training in a wrapped app: which messages go out, and what their replies cost."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flwr.app import Message, RecordDict

from ...common._cost.charge import charge
from ...common._cost.terms import DEVICE_TERMS, Terms, offload_limit, why_no_energy, within_battery
from ...common._cost.work import NOT_SELECTED, Work, decide
from ...common._parts import wrong
from ...common._protocol.messages import Instruction, pack
from ...common._protocol.wrapped import Form, Offer, OffloadDecision
from ...common._settings.fields import MAX_SAMPLES, Checked
from ...common._settings.schema import Config
from ...common._text.names import printable
from .._edge.arrivals import after_upload
from .._edge.intake import Ticket
from .._scheduling.faults import Faults
from .._scheduling.round import Plan
from .._scheduling.scheduler import Scheduler
from ..policies._base import random_start
from ..policies.fixed import Fixed
from ..policies.paper import Paper
from .edge import EdgeFirst, UsersEdge
from .nodes import Nodes, Seat
from .replies import NodeReply, bytes_of

_NOTES = {
    "counted": "its work was counted in this round, which adds to its measured time and energy",
    "scaled": "its work is scaled from an earlier round's count",
}

_log = logging.getLogger(__name__)


@dataclass
class Dispatch:
    """The messages of the wrapped strategy, by node, and what the scheduler makes of them."""

    round: int
    messages: Mapping[int, Message]
    config: Config
    scheduler: Scheduler
    nodes: Nodes
    edge: UsersEdge | None
    _tickets: dict[str, Ticket] = field(default_factory=dict)  # by the node's id
    _terms: dict[str, dict[str, float]] = field(default_factory=dict)  # of the cohort, by name
    _withheld: dict[str, str] = field(default_factory=dict)  # of those, with their statuses

    def __post_init__(self) -> None:
        nodes, config = self.nodes, self.config
        self._faults = Faults(config.seed, config.dropout, config.straggle)
        known = {name: node for name, node in nodes.by_name.items() if node.training}
        asked = {name for name, node in known.items() if node.id in self.messages}
        self._unknown = [
            one for one in self.messages if not getattr(nodes.of(one), "training", None)
        ]
        for name, node in known.items():
            assert node.training
            nodes.price(node, node.training)
            held = self.edge.intake.stored(str(node.id)) if self.edge else 0
            self.scheduler.members.change(name, held=held)
        reserve_j = np.array([nodes.by_name[name].test_j for name in self.scheduler.members.names])
        unasked = nodes.by_name.keys() - asked
        self._plan = plan = self.scheduler.plan(self.round, nodes.absent, reserve_j, unasked)
        if plan.terms.edge or not plan.terms.devices_train:
            problem = "in a wrapped app, its terms can have no edge, and devices must train"
            raise wrong(self.scheduler.policy.terms, problem)

        # A node that is not known yet gets an equal share, and the others divide the rest.
        self._first_share = 1 / max(len(plan.cell) + len(self._unknown), 1)
        rest = 1 - len(self._unknown) * self._first_share
        expected, dropped = decide(plan.cell, plan.terms), self._faults.dropped(plan)
        for i, name in enumerate(plan.cell.names):
            self._terms[name] = terms = {
                key: getattr(plan.terms, key).item(i) for key in DEVICE_TERMS
            }
            terms["offload_share"] *= rest
            terms["upload_share"] *= rest
            if dropped[i]:
                self._withheld[name] = "dropped"
            elif not expected.has_worked[i] or (expected.skipped[i] and not known[name].can_skip):
                self._withheld[name] = why_no_energy(plan.cell).item(i)

    def outgoing(self) -> list[Message]:
        """Those that are sent, in the strategy's order. With an edge, each has an offer."""
        cell, by_name = self._plan.cell, self.nodes.by_name
        places = {
            by_name[name].id: i for i, name in enumerate(cell.names) if name not in self._withheld
        }
        sent = [one for one in self.messages if one in places or one in self._unknown]
        if edge := self.edge:
            most = offload_limit(cell, self._plan.terms.offload_share)
            limits = {
                str(one): most.item(places[one]) if one in places else MAX_SAMPLES for one in sent
            }
            self._tickets = edge.intake.open(limits, self.config.edge.memory_bytes / len(by_name))
            first = self._first_decisions() if self._unknown else []
            for one in sent:
                parts = self._for_known(places[one], limits[str(one)]) if one in places else ()
                offer = self._offer(edge, one, [] if parts else first)
                message = self.messages[one]  # its content may be that of all the others too
                message.content = RecordDict({**message.content, **pack(offer, *parts)})
        return [self.messages[one] for one in sent]

    def outcome(self, answers: Mapping[int, NodeReply]) -> tuple[Plan, Work]:
        """The round as it went, with each node's own bytes and counted work."""
        scheduler, nodes, planned = self.scheduler, self.nodes, self._plan
        if self.edge:
            self.edge.intake.close()
        status = dict(zip(planned.roll.cell.names, planned.roll.status, strict=True))
        status |= {name: NOT_SELECTED for name, node in nodes.by_name.items() if not node.training}
        for node_id, answer in answers.items():
            node = nodes.of(node_id)
            if node and not answer.problem:
                self._take_in(node, answer)
        roll = scheduler.roll(self.round)
        for name, own_status in zip(roll.cell.names, roll.status, strict=True):
            own_id = nodes.by_name[name].id
            if own_id in self._unknown and (first := answers.get(own_id)):
                status[name] = "failed" if first.problem else own_status
                self._terms[name] = self._first_terms(first)
        roll = replace(
            roll,
            status=np.array([status[name] for name in roll.cell.names], dtype=object),
            absent=planned.roll.absent,
        )

        cell = roll.cell.select(roll.status == "ok")
        ids = [nodes.by_name[name].id or 0 for name in cell.names]
        downloads = np.array([bytes_of(self.messages[one].content) for one in ids], dtype=int)
        heard = [answers.get(one) for one in ids]
        upload_bytes = np.array([a.bytes if a else cell.upload_bytes for a in heard], dtype=int)
        cell = replace(
            scheduler.workload.with_latency(cell, roll.known["round_s"][roll.status == "ok"]),
            upload_bytes=upload_bytes,
            broadcast_bytes=downloads * scheduler.workload.charges_downloads,
        )
        arrays: dict[str, Any] = {
            k: np.array([self._terms[name][k] for name in cell.names], float) for k in DEVICE_TERMS
        }
        bound_s = None if self._unknown else planned.terms.lower_bound_s
        plan = scheduler.plan_of(roll, cell, Terms(**arrays, lower_bound_s=bound_s))
        plan = replace(plan, download_bytes=downloads, selection_state=planned.selection_state)
        return plan, plan.with_late(self._work(plan, ids, heard))

    @property
    def uploaded(self) -> list[str]:
        """The nodes whose samples have arrived in this round."""
        return [key for key, ticket in self._tickets.items() if ticket.delivered]

    def _offer(
        self, edge: UsersEdge, node_id: int, first: list[tuple[float, float | None]]
    ) -> Offer:
        return Offer(
            round=self.round,
            seed=self.config.seed,
            port=edge.port,
            authority=edge.authority,
            ticket=self._tickets[str(node_id)].secret,
            max_exposure=self.config.offload.max_exposure,
            reuse=self.scheduler.reuse,
            keeps_all=isinstance(self.scheduler.policy, EdgeFirst),
            first=first,
        )

    def _for_known(self, position: int, most: int) -> tuple[Checked, ...]:
        plan, name = self._plan, self._plan.cell.names[position]
        member = self.scheduler.members[name]
        terms = {key: value for key, value in self._terms[name].items() if not math.isnan(value)}
        instruction = Instruction(
            round=self.round,
            rate_bps=plan.full_rate_bps(position),
            max_offload=most,
            held=member.held,
            budget_j=plan.cell.budget_j.item(position),
            standby_j=member.spent.standby_j,
            limits=plan.roll.limits.get(name),
            edge_s_per_sample=plan.cell.edge_s_per_sample,
            terms=terms,
        )
        return member.profile, plan.workload, instruction

    def _first_decisions(self) -> list[tuple[float, float | None]]:
        """Delta and gamma for each row, since nothing is known that the policy could go by."""
        policy = self.scheduler.policy
        if isinstance(policy, Paper):
            return [tuple(random_start(self.config.seed, name)) for name in self.nodes.by_name]
        if isinstance(policy, Fixed):
            return [(policy.delta, policy.gamma)]
        return [(float(isinstance(policy, EdgeFirst)), None)]

    def _first_terms(self, answer: NodeReply) -> dict[str, float]:
        offload, share = answer.offload, self._first_share
        terms = Terms(share if self.edge else 0.0, share)
        if offload:
            terms = replace(terms, delta=offload.offloaded / offload.samples)
        return {key: getattr(terms, key) for key in DEVICE_TERMS}

    def _take_in(self, node: Seat, answer: NodeReply) -> None:
        """Bring the node's member up to date, with the speed of the work that it has just done."""
        members, name, offload = self.scheduler.members, node.row.name, answer.offload
        samples = trained = answer.examples
        standing = {"max_offload": 0, "exposed": min(members[name].profile.exposed, samples)}
        if offload:
            keeps_all = isinstance(self.scheduler.policy, EdgeFirst)
            samples = offload.samples
            trained = samples - offload.skipped - (0 if keeps_all else offload.offloaded)
            exposed = min(max(members[name].profile.exposed, offload.exposed), samples)
            standing = {"max_offload": offload.max_offload, "exposed": exposed}
            if not node.training:
                members.change(name, exposed_before=offload.exposed_before)
            if answer.examples != trained:
                _log.warning("num-examples should be the length of what mecfl.offload gives")
        counted = answer.counted(trained)
        self.nodes.price(node, counted, samples=samples, **standing)
        node.can_skip = offload is not None
        # A handler's fixed cost would make a round on very few samples seem far too slow.
        if not node.training or 2 * trained >= min(node.training.samples, samples):
            node.training = counted

    def _work(self, plan: Plan, ids: list[int], heard: list[NodeReply | None]) -> Work:
        """A node that does not call `offload` is taken to decide as a device would."""
        cell, terms, count = plan.cell, plan.terms, len(plan.cell)
        modelled = decide(cell, terms)
        status, note = modelled.status.astype(object), np.full(count, None)
        offloaded, skipped = np.zeros((2, count), dtype=int)
        delivered = np.zeros(count, dtype=bool)
        gamma, loss, measured_j, measured_s = np.full((4, count), np.nan)
        dropped = self._faults.dropped(plan)
        for i, (name, answer) in enumerate(zip(cell.names, heard, strict=True)):
            ticket = self._tickets.get(str(ids[i]))
            if name in self._withheld or dropped[i]:
                status[i] = self._withheld.get(name, "dropped")
            elif answer is None:
                is_online = ids[i] in self.nodes.online
                status[i], note[i] = "late" if is_online else "lost", "no reply came"
            elif answer.problem:
                status[i], note[i] = "failed", answer.problem
                self._note_exposure(name, ticket)
            elif modelled.has_worked[i]:
                gamma[i], loss[i] = modelled.gamma[i], answer.loss
                if offload := answer.offload:
                    offloaded[i], skipped[i] = offload.offloaded, offload.skipped
                    gamma[i] = offload.gamma or gamma[i]
                    delivered[i] = _has_arrived(ticket, offload, self.nodes.form)
                    if offload.problem or (offload.offloaded and not delivered[i]):
                        status[i], note[i] = "offload_failed", _why_not(ticket, offload)
                if account := answer.account:
                    measured_j[i], measured_s[i] = account.measured_j, account.measured_s
                if not (account and account.count):  # nothing is charged for what is not known
                    skipped[i] = cell.samples[i] - offloaded[i] * (cell.step_samples is None)
                else:
                    note[i] = note[i] or _NOTES.get(account.count.source)

        shares = terms.offload_share, terms.upload_share
        gamma = np.minimum(gamma, within_battery(cell, offloaded, gamma, *shares)[1])
        work = Work(
            status, offloaded, skipped, gamma, delivered, self._faults.slowdown(plan),
            loss=loss, measured_j=measured_j, measured_s=measured_s, note=note,
        )  # fmt: skip
        is_spent = charge(cell, terms, work).energy_j > np.multiply(cell.battery_j, 1 + 1e-9)
        return replace(
            work,
            status=np.where(is_spent, "empty_battery", status),
            offloaded=np.where(is_spent, 0, offloaded),
            gamma=np.where(is_spent, np.nan, gamma),
        )

    def _note_exposure(self, name: str, ticket: Ticket | None) -> None:
        """A handler may fail after its samples have left."""
        if ticket:
            members = self.scheduler.members
            members.change(name, profile=after_upload(ticket, members[name].profile)[0])


def _has_arrived(ticket: Ticket | None, offload: OffloadDecision, form: Form | None) -> bool:
    if not (ticket and ticket.delivered and ticket.header):
        return False
    told = offload.offloaded, offload.form.record.itemsize
    return offload.form == form and told == (ticket.header.offloaded, ticket.header.sample_bytes)


def _why_not(ticket: Ticket | None, offload: OffloadDecision) -> str:
    if offload.problem:
        return printable(f"it sent nothing, as {offload.problem}")
    if ticket and ticket.delivered:
        return "its samples have another shape or type than the other nodes'"
    return (ticket and ticket.refusal) or "its samples did not arrive"
