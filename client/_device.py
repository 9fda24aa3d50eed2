"""A device's round: it decides, and then offloads and trains at the same time."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..common._array import Array
from ..common._cost.cell import Cell
from ..common._cost.charge import Cost, charge
from ..common._cost.profile import PROFILE_COLUMNS, Profile
from ..common._cost.work import Work, decide
from ..common._cost.workload import Workload
from ..common._protocol.messages import (
    BadMessageError,
    Instruction,
    Past,
    Report,
    Scores,
)
from ._battery import BatteryRecord
from ._declining import DeclinedError, Reason
from ._downloads import model_to_train, whole_model
from ._hardware.machine import Machine, battery
from ._hardware.processors import Calibrated, Given, Turn
from ._home.ledger import Ledger
from ._inputs import DeviceInputs
from ._memory import Memory
from ._offload.offloader import Offloader
from ._privacy.budget import Budget
from ._tester import Tester
from ._trainer import Trainer

_NO_OFFLOAD = {"ticket": None, "max_offload": 0, "held": 0}
# These parts of an instruction do not bear on the decision or its cost.
_INCIDENTAL = {"round", "ticket", "processed", "accepted_round", "window_s", "timeout_s"}
_INCIDENTAL |= {"last_change", "latest_change", "download_bytes"}

_LONGEST_PACED_S = 86_400

_log = logging.getLogger(__name__)


class Device:
    """One device in one run. Whatever must last from one message to the next is in `Memory`."""

    def __init__(self, inputs: DeviceInputs, assumed: Profile) -> None:
        self._inputs = inputs
        self._job = inputs.job
        self._owner = owner = inputs.owner
        self._assumed = assumed
        data = inputs.data.of(assumed)
        self.samples = len(data.samples)
        self._rows = len(data.rows) if inputs.job.spec.window else None
        self.is_ungrouped = bool(inputs.job.spec.group) and data.rows.groups is None
        self._tester = Tester(inputs, data.test)
        self._budget = Budget(inputs, self.samples) if inputs.privacy else None
        self._ledger = Ledger(inputs, data.rows.about, self._budget) if owner else None
        self.offloader = Offloader(inputs.job, owner, assumed.name, data)
        self._trainer = Trainer(inputs, assumed.name, data, self._budget)
        self._battery = battery(owner) if owner else None
        self._spending = BatteryRecord(owner, inputs.job.run_id) if owner else None
        self._processor: Given | Calibrated
        if owner and owner.profile:
            self._processor = Calibrated(Machine(owner), assumed, inputs, data.samples)
        else:
            hardware = assumed.model_copy(update=owner.hardware if owner else {})
            self._processor = Given(hardware.with_more_work(inputs.work_factor), inputs.job.pace)
        self._conditions: object = None
        self._decision: tuple[Cell, Work, Cost]  # under those conditions

    def greet(self, past: Past | None, memory: Memory) -> Profile:
        """Start from what the server assumes, unless the device or the server remembers more."""
        owner, assumed = self._owner, self._assumed
        known = past.profile if past else None
        remembered = memory.profile if "Profile" in memory.record else None
        earlier = [profile for profile in (remembered, known) if profile]
        batteries_j = [one.battery_j for one in (assumed, *earlier)]
        spent_j = max((profile.spent_j for profile in earlier), default=0.0)
        if self._spending and (recorded := self._spending.read()):
            batteries_j.append(recorded.battery_j)
            spent_j = max(spent_j, recorded.spent_j)
        if owner and owner.battery_j is not None:
            batteries_j.append(max(owner.battery_j - spent_j, 0.0))
        max_offload, exposed = self.offloader.standing(memory)
        own = {
            "samples": self.samples,
            "max_offload": max_offload,
            "exposed": exposed,
            "rows": self._rows,
            "test_samples": self._tester.told_samples,
            "on_reserve": False,
            "battery_j": min((j for j in batteries_j if j is not None), default=None),
            "spent_j": spent_j,
            "privacy": self._budget and self._budget.count(earlier[0].privacy if earlier else None),
        }
        profile = self._processor.hardware(known, memory).model_copy(update=own)
        memory.keep(profile)
        if self._ledger:
            self._ledger.open(memory)
        if past:
            self.offloader.repeat(past, memory)
        return self.profile(memory)

    def profile(self, memory: Memory) -> Profile:
        if self._battery and self._owner and self._owner.reserve:
            memory.change(on_reserve=self._battery.is_below(self._owner.reserve))
        return memory.profile

    def run_round(
        self, instruction: Instruction, given: Mapping[str, bytes], memory: Memory
    ) -> tuple[Report, dict[str, bytes]]:
        """The report, and the bytes that go with it if the device was given a model to train."""
        before, weights = self.profile(memory), None
        if self._workload(instruction).devices_train:  # before anything is sent
            weights = model_to_train(self._inputs, instruction, given, memory)
        if instruction.max_offload > before.max_offload:
            _log.warning(
                "round %d: the server asks for up to %d samples, but only %d may leave this device",
                instruction.round, instruction.max_offload, before.max_offload,
            )  # fmt: skip
        problem = self.offloader.problem(memory) if instruction.ticket else None
        if problem:  # no sample can leave, so none is recorded as exposed
            instruction = instruction.model_copy(update=_NO_OFFLOAD)
        turn = Turn(instruction, *self._decide(before, instruction))
        status = "low_battery" if before.on_reserve else turn.work.status.item()
        if status == "ok" and self._processor.is_paced:
            _require_end(instruction.window_s + turn.cost.work_s)
        if status == "ok" and not self._spend_privacy(turn, memory):
            status, before = "privacy_spent", memory.profile
        if status != "ok":  # the edge still waits to hear from it
            self.offloader.send(instruction, np.zeros(0, dtype=int), memory, 0)()
            self._note(memory, download_bytes=instruction.download_bytes)
            return Report(
                round=instruction.round,
                status=status,
                spent_before_j=before.spent_j,
                profile=before,
            ), {}

        turn, leaving = self._choose(turn, memory)
        energy_j = turn.cost.energy_j.item()
        memory.drain(energy_j)  # first, so that a round that fails is paid for too
        if self._owner:  # its reply may be lost, and then the server learns the joules from this
            memory.change(spent_j=before.spent_j + energy_j)
        reply, loss = self._work(turn, leaving, weights, given, memory)
        self._record_battery(memory)  # a meter may have shown more
        after = self.profile(memory)
        return Report(
            round=instruction.round,
            status="ok",
            offloaded=turn.work.offloaded.item(),
            skipped=turn.work.skipped.item(),
            gamma=turn.work.gamma.item(),
            loss=loss,
            uplink_problem=problem,
            measured_j=turn.measured_j,
            measured_s=turn.measured_s,
            spent_before_j=before.spent_j,
            # A real device always sends its profile, as the server may have missed a reply.
            profile=after if self._owner or after is not before else None,
        ), reply

    def run_test(self, given: Mapping[str, bytes], memory: Memory) -> Scores:
        me, workload, started = memory.profile, self._job.workload, time.perf_counter()
        if not me.test_samples:
            raise BadMessageError("the server asks for scores that this device does not tell")
        weights, known = whole_model(self._inputs, given), PROFILE_COLUMNS.table([me])
        cell = workload.cell(np.array([""]), known, np.ones(1), np.zeros(1, dtype=int), 0)
        cost = charge(*workload.as_test(cell, known))
        if cost.energy_j.item() > cell.budget_j.item() * (1 + 1e-9):
            raise DeclinedError(Reason.UNAFFORDABLE)
        memory.keep(me.after_spending(cost.energy_j.item()))
        self._note(memory, energy_j=cost.energy_j.item(), download_bytes=workload.model_bytes)
        scores = self._tester.told_scores(weights)
        if self._job.pace:
            _require_end(cost.train_s.item())
            time.sleep(max(started + cost.train_s.item() - time.perf_counter(), 0))
        return scores

    def end_run(self, succeeded: bool, given: Mapping[str, bytes], memory: Memory) -> None:
        """Take the last model home. Whatever goes wrong, the earlier one stays in its place."""
        if self._ledger is None:
            return
        if not succeeded:
            return self._ledger.fail(memory)
        try:
            weights = whole_model(self._inputs, given)
        except BadMessageError:
            self._ledger.fail(memory)
            raise
        self._ledger.finish(weights, self._tester.owners_scores(weights), memory)

    def _spend_privacy(self, turn: Turn, memory: Memory) -> bool:
        """Whether the round's steps are allowed. They are on record before the first is taken."""
        if self._budget is None:
            return True
        last = memory.profile.privacy
        after = self._budget.spend(turn.work.trained(turn.cell).item(), last)
        memory.change(privacy=after or self._budget.count(last))
        return after is not None

    def _choose(self, turn: Turn, memory: Memory) -> tuple[Turn, Array]:
        """The samples that leave. There may be fewer, as if another device shares the record."""
        instruction, wanted = turn.instruction, turn.work.offloaded.item()
        leaving = self.offloader.choose(wanted, instruction.round, memory)
        if len(leaving) == wanted:
            return turn, leaving
        memory.change(max_offload=len(leaving))
        turn = Turn(instruction, *self._decide(memory.profile, instruction))
        return turn, leaving[: turn.work.offloaded.item()]

    def _workload(self, instruction: Instruction) -> Workload:
        return self._job.workload if instruction.trains else self._job.workload.sending_only()

    def _note(self, memory: Memory, **amounts: float) -> None:
        self._record_battery(memory)
        if self._ledger:
            self._ledger.add(memory, **amounts)

    def _record_battery(self, memory: Memory) -> None:
        if self._spending:
            self._spending.keep(memory.profile)

    def _decide(self, me: Profile, instruction: Instruction) -> tuple[Cell, Work, Cost]:
        """The equations take a cell, so the device makes one with itself alone in it."""
        terms = [value for name, value in instruction if name not in _INCIDENTAL]
        conditions = PROFILE_COLUMNS.row(me), terms
        if conditions != self._conditions:  # in a steady cell they repeat, and so does the decision
            rate_bps, held = np.array([instruction.rate_bps]), np.array([instruction.held])
            known, workload = PROFILE_COLUMNS.table([me]), self._workload(instruction)
            cell = replace(
                workload.cell(np.array([""]), known, rate_bps, held, instruction.standby_j),
                max_offload=np.array([min(me.max_offload, instruction.max_offload)]),
                edge_s_per_sample=instruction.edge_s_per_sample,
            )
            cell = replace(cell, budget_j=np.minimum(cell.budget_j, instruction.budget_j))
            work = decide(cell, instruction.as_terms(), self._job.train.steps_follow_gamma)
            work = replace(work, slowdown=instruction.slowdown)
            self._decision = cell, work, charge(cell, instruction.as_terms(), work)
            self._conditions = conditions
        return self._decision

    def _work(
        self,
        turn: Turn,
        leaving: Array,
        weights: Array | None,
        given: Mapping[str, bytes],
        memory: Memory,
    ) -> tuple[dict[str, bytes], float | None]:
        """Train while the samples are sent. Gives what `Trainer.train` gives."""
        instruction, cost, is_paced = turn.instruction, turn.cost, self._processor.is_paced
        band_is_free_at = time.perf_counter() + instruction.window_s
        workload, sent = self._workload(instruction), max(len(leaving) - instruction.held, 0)
        self._note(
            memory, rounds=1, energy_j=cost.energy_j.item(), upload_bytes=workload.upload_bytes,
            download_bytes=instruction.download_bytes, sent_bytes=sent * workload.sample_bytes,
        )  # fmt: skip
        trained: tuple[dict[str, bytes], float | None] = {}, None
        with self._processor.running(turn, memory) as pacer:
            over_s = cost.offload_s.item() if is_paced else 0.0
            await_offload = self.offloader.send(instruction, leaving, memory, over_s)
            if weights is not None:
                samples = turn.work.trained(turn.cell).item()
                trained = self._trainer.train(
                    instruction, weights, given, leaving, samples, pacer, memory
                )
            turn.offload_s = await_offload()
            if is_paced:  # Flower sends the update at once, so its wait and airtime pass here
                time.sleep(max(band_is_free_at - time.perf_counter(), 0) + cost.upload_s.item())
        return trained


def _require_end(seconds: float) -> None:
    """A device that sleeps hears nothing, so no server may put it to sleep for good."""
    if not seconds <= _LONGEST_PACED_S:
        raise BadMessageError("the server asks for a paced round that lasts more than a day")
