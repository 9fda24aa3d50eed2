"""The rounds of a wrapped app, from its strategy's messages to the rows of a run folder."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord

from ...common._array import Array
from ...common._cost.terms import EdgeTerms
from ...common._cost.work import Work
from ...common._cost.workload import Workload, test_gamma
from ...common._errors import RunError
from ...common._settings.schema import Config
from .._records.checkpoint import State
from .._records.round_rows import rows_of
from .._records.rows import RoundRecord, Row
from .._records.run_folder import RunFolder
from .._records.script_file import ScriptFile
from .._scheduling.device_tests import charged
from .._scheduling.round import Plan, Roll, Round
from .._setup import Setup
from ..policies.hybrid import Hybrid
from .edge import EdgeFirst, UsersEdge, as_reply
from .nodes import Nodes
from .prices import Counted
from .replies import NodeReply, bytes_of
from .training import Dispatch

Aggregate = Callable[[list[Message]], tuple[ArrayRecord | None, MetricRecord | None]]

_OF_TRAINING = ("time_s", "train_s", "train_j", "processed", "cycles_per_byte")
_CAN_TEST = ("ok", "no_samples", "no_energy")

_log = logging.getLogger(__name__)


class PricedRounds:
    """A round is open from `send` until `close`, since its tests come after its training."""

    def __init__(
        self, setup: Setup, folder: RunFolder, edge: UsersEdge | None, weight_key: str
    ) -> None:
        self._config = setup.config
        self._edge = edge
        self._weight_key = weight_key
        sizes = Counted().as_settings(setup.config, 1, is_exact=False)
        self._scheduler = scheduler = (
            replace(setup, config=sizes).with_sizes(model_bytes=1).scheduler()
        )
        if isinstance(policy := setup.policy, Hybrid):
            scheduler.policy = EdgeFirst(
                opening_passes=int(policy.opening_passes), fade=policy.fade
            )
        self._script = ScriptFile(setup.config.cell.script, scheduler, folder)
        self.nodes = Nodes(setup, scheduler.members)
        self.settled: Round | None = None
        self.without_mod = False  # a node has replied with no account
        self._download_bytes = self._upload_bytes = 0
        self._uncounted: dict[str, set[str]] = {}  # by "train" and "test": whose work is not known
        self._edge_weight = 0.0
        self._edge_is_uncounted = False

    def send(
        self, round_: int, arrays: ArrayRecord, messages: Iterable[Message], online: Collection[int]
    ) -> list[Message]:
        self._arrays, self._started = arrays, time.perf_counter()
        by_node = _by_node(messages)
        self.nodes.count_in(online)
        self._script.before(round_)
        self._download_bytes = max((bytes_of(m.content) for m in by_node.values()), default=0)
        self._set_workload()
        self._dispatch = Dispatch(
            round_, by_node, self._config, self._scheduler, self.nodes, self._edge
        )
        return self._dispatch.outgoing()

    def receive(
        self, replies: Iterable[Message], online: Collection[int], aggregate: Aggregate
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Have the replies that count aggregated, with the edge's part, and charge the round."""
        nodes, edge, policy = self.nodes, self._edge, self._scheduler.policy
        answers = self._read(replies, online)
        usable = [answer for answer in answers.values() if not answer.problem]
        self._upload_bytes = max((answer.bytes for answer in usable), default=self._upload_bytes)
        nodes.form = nodes.form or next((a.offload.form for a in usable if a.offload), None)
        self._set_workload()
        plan, work = self._dispatch.outcome(answers)

        ids = [nodes.by_name[name].id for name in plan.cell.names]
        counting = {one for one, counts in zip(ids, work.counts, strict=True) if counts}
        kept = [a.message for one, a in answers.items() if one in counting or a.message.has_error()]
        self._uncounted = {"train": self._unknown_of(answers, plan.cell.names[work.has_worked])}
        self._note_faults(plan, work)
        self._edge_weight, self._edge_is_uncounted = 0.0, False
        at_edge = {str(one): count for one, count in zip(ids, work.at_edge.tolist(), strict=True)}
        self._forget_unless(at_edge)

        if edge and nodes.form and isinstance(policy, EdgeFirst):
            arrays, metrics = aggregate(kept)
            samples, calls = edge.samples(nodes.form), 0
            if arrays and len(samples):
                arrays, calls, self._edge_weight = edge.go_last(arrays, samples, policy)
            last = EdgeTerms(calls * len(samples), last=True)
            plan = replace(plan, terms=replace(plan.terms, edge=last))
        elif edge and nodes.form and any(at_edge.values()):
            samples = edge.samples(nodes.form, at_edge)
            arrays, metrics = self._with_edge(
                edge.trained(self._arrays, samples), len(samples), kept, aggregate
            )
        else:
            arrays, metrics = aggregate(kept)

        if edge and edge.latest and self._edge_weight:
            self._edge_is_uncounted = edge.latest.count is None
            workload = self._set_workload()
            each_s = (
                0 if self._edge_is_uncounted else workload.edge_s_per_byte * workload.sample_bytes
            )
            plan = replace(
                plan, workload=workload, cell=replace(plan.cell, edge_s_per_sample=each_s)
            )
        if edge and not self._scheduler.reuse:
            for key in edge.intake.by_device():
                edge.intake.forget(key)
        self.settled = self._scheduler.settle(plan, work)
        self._wall_s = time.perf_counter() - self._started
        return arrays, metrics

    def send_test(self, messages: Iterable[Message], online: Collection[int]) -> list[Message]:
        """A node with no signal or no battery cannot evaluate either."""
        self._testing, self._started = _by_node(messages), time.perf_counter()
        self.nodes.count_in(online)
        if self.settled is None:
            return list(self._testing.values())
        roll = self._scheduler.roll(self.settled.plan.round)
        nodes = [self.nodes.by_name[name] for name in roll.cell.names]
        is_able = np.isin(roll.status, _CAN_TEST) & (
            np.array([n.test_j for n in nodes]) <= roll.cell.battery_j
        )
        unable = {node.id for node, able in zip(nodes, is_able, strict=True) if not able}
        return [message for one, message in self._testing.items() if one not in unable]

    def receive_test(self, replies: Iterable[Message], online: Collection[int]) -> list[Message]:
        """Charge the evaluation to the round before it. Gives the replies that count."""
        answers = self._read(replies, online)
        if self.settled is None:
            return [answer.message for answer in answers.values()]
        nodes, scheduler, settled = self.nodes, self._scheduler, self.settled
        roll = scheduler.roll(settled.plan.round)
        in_round = len(
            settled.plan.roll.cell
        )  # a row that is newer than the round has no place in it
        heard = [answers.get(nodes.by_name[name].id or 0) for name in roll.cell.names]
        has_tested = np.array([bool(answer and not answer.problem) for answer in heard], dtype=bool)
        testers = np.flatnonzero(has_tested & np.isin(roll.status, _CAN_TEST))
        if len(roll.cell) == in_round and len(testers):
            self._charge_test(settled, roll, testers, [heard[at] for at in testers])
        for one, answer in answers.items():
            if answer.problem:
                _log.warning("%s failed to evaluate: %s", self._name(one), answer.problem)
        silent = {
            nodes.by_name[name].id for name in roll.cell.names[~np.isin(roll.status, _CAN_TEST)]
        }
        self._wall_s += time.perf_counter() - self._started
        return [answer.message for one, answer in answers.items() if one not in silent]

    def close(self) -> tuple[RoundRecord, list[Row], State]:
        """The rows of the open round. Work that is not known has empty cells, and never 0."""
        assert self.settled
        (record, rows), self.settled = rows_of(self.settled), None
        for row in rows:
            if row["device"] in self._uncounted["train"]:
                row.update(
                    dict.fromkeys(_OF_TRAINING),
                    trained=row["samples"] - round(row["delta"] * row["samples"]),
                )
                row["note"] = row["note"] or "its training is unknown"
            if row["device"] in self._uncounted.get("test", ()):
                row.update(test_s=None, test_j=None)
        record = replace(record, edge_weight=self._edge_weight, wall_s=self._wall_s)
        if self._uncounted["train"]:
            record.train_j = None
        members = self._scheduler.members
        counted = {"train_samples": members.total("samples"), "members": len(members)}
        return record, rows, State({}, members.snapshot(), "", counted, self._scheduler.workload)

    @property
    def unknown_work(self) -> dict[str, set[str]]:
        """Who has worked in the open round without being counted, by the kind of work."""
        edge = {"the edge"} if self._edge_is_uncounted else set()
        return {
            "training": self._uncounted["train"] | edge,
            "evaluation": self._uncounted.get("test", set()),
        }

    def settings(self) -> Config:
        """With the measured sizes of a typical node, so that `mecfl plan` can start from them."""
        config = self.nodes.settings(self._typical(), self._upload_bytes, is_exact=False)
        members = self._scheduler.members
        most = int(members.table["samples"].max(initial=0))
        cell = config.cell.model_copy(update={"devices": max(len(members), 1), "samples": most})
        return config.model_copy(update={"cell": cell})

    def _read(self, replies: Iterable[Message], online: Collection[int]) -> dict[int, NodeReply]:
        answers = {r.metadata.src_node_id: NodeReply.of(r, self._weight_key) for r in replies}
        usable = {one: answer for one, answer in answers.items() if not answer.problem}
        self.without_mod |= any(answer.account is None for answer in usable.values())
        self.nodes.count_in({*online, *usable})
        self.nodes.seat(
            {one: a.account.partition if a.account else None for one, a in usable.items()}
        )
        self._errors = {
            one: a.problem for one, a in answers.items() if a.problem and not self.nodes.of(one)
        }
        return answers

    def _typical(self) -> Counted:
        known = [node.training for node in self.nodes.by_name.values() if node.training]
        return max(known, key=lambda one: (one.count is not None, one.samples), default=Counted())

    def _set_workload(self) -> Workload:
        """Until the edge has trained, it is taken to do with a sample what the nodes do."""
        at_edge = (self._edge and self._edge.latest) or self._typical()
        keeps_all = isinstance(self._scheduler.policy, EdgeFirst)
        sizes = self._download_bytes, self._upload_bytes
        self._scheduler.workload = self.nodes.workload(at_edge, *sizes, keeps_all)
        return self._scheduler.workload

    def _with_edge(
        self, trained: ArrayRecord, samples: int, replies: list[Message], aggregate: Aggregate
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        others = [reply for reply in replies if not reply.has_error()]
        if not others:
            self._edge_weight = 1.0
            return trained, aggregate(replies)[1]
        weights = sum(NodeReply.of(reply, self._weight_key).examples for reply in others)
        self._edge_weight = samples / (samples + weights)
        return aggregate([*replies, as_reply(trained, samples, others, self._weight_key)])

    def _forget_unless(self, at_edge: Mapping[str, int]) -> None:
        """The edge keeps no upload of this round that the model says it never got."""
        for key in self._dispatch.uploaded:
            if self._edge and not at_edge.get(key):
                self._edge.intake.forget(key)

    def _charge_test(self, settled: Round, roll: Roll, testers: Array, heard: list[Any]) -> None:
        scheduler, names = self._scheduler, roll.cell.names[testers]
        workload, known = scheduler.workload, roll.known[testers]
        known["test_samples"] = [answer.examples for answer in heard]
        cell = workload.with_latency(roll.cell.select(testers), known["round_s"])
        cell, terms, work = workload.as_test(cell, known)
        nodes = [self.nodes.by_name[name] for name in names]
        taus = [
            self.nodes.cycles_per_byte(n, a.counted(a.examples))
            for n, a in zip(nodes, heard, strict=True)
        ]
        self._uncounted["test"] = self._unknown_of(
            {n.id: a for n, a in zip(nodes, heard, strict=True)}, names
        )
        is_known = [name not in self._uncounted["test"] for name in names]
        size = max(bytes_of(self._testing[node.id].content) for node in nodes if node.id)
        cell = replace(
            cell,
            cycles_per_sample=np.multiply(taus, is_known) * workload.sample_bytes,
            model_bytes=size,
            broadcast_bytes=size * workload.charges_downloads,
        )
        work = replace(work, gamma=test_gamma(cell, known["budget_j"]))
        self.settled = charged(scheduler, settled, testers, cell, terms, work)
        assert self.settled.test
        for node, test_j in zip(nodes, self.settled.test.cost.energy_j.tolist(), strict=True):
            node.test_j = test_j

    def _unknown_of(self, answers: Mapping[Any, NodeReply], names: Iterable[str]) -> set[str]:
        own = {name: answers[self.nodes.by_name[name].id] for name in names}
        return {name for name, answer in own.items() if answer.counted(1).count is None}

    def _note_faults(self, plan: Plan, work: Work) -> None:
        notes = work.note if work.note is not None else ()
        for name, status, note in zip(plan.cell.names, work.status, notes, strict=True):
            if note and status != "ok":
                _log.warning("%s is %s: %s", name, status, note)
        for node_id, problem in self._errors.items():
            _log.warning("node %d has failed: %s", node_id, problem)

    def _name(self, node_id: int) -> str:
        node = self.nodes.of(node_id)
        return node.row.name if node else f"node {node_id}"


def _by_node(messages: Iterable[Message]) -> dict[int, Message]:
    listed = list(messages)
    by_node = {message.metadata.dst_node_id: message for message in listed}
    if len(by_node) < len(listed):
        raise RunError("EnergyAware can price only one message for each node in a round")
    return by_node
