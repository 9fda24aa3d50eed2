"""A device's round: it decides, and then offloads and trains at the same time."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..common._array import Array
from ..common._cost.charge import charge
from ..common._cost.profile import PROFILE_COLUMNS, Limits, Profile
from ..common._cost.work import decide
from ..common._cost.workload import Workload
from ..common._data.dataset import Samples
from ..common._protocol.messages import (
    LEAST_TESTED,
    BadMessageError,
    Instruction,
    Report,
    Scores,
)
from ._data import DeviceData
from ._declining import DeclinedError, Reason
from ._hardware.metering import Reading
from ._hardware.processors import Calibrated, Decision, Modelled
from ._memory import Memory
from ._model import DeviceModel
from ._offloader import Offloader
from ._privacy_budget import Budget
from ._stores import Store
from ._trainer import Trainer

_NO_OFFLOAD = {"ticket": None, "max_offload": 0, "held": 0}
# These parts of an instruction do not bear on the decision or its cost.
_INCIDENTAL = {"round", "ticket", "processed", "accepted_round", "window_s", "timeout_s"}
_INCIDENTAL |= {"last_change", "latest_change", "download_bytes"}

_LONGEST_PACED_S = 86_400

_log = logging.getLogger(__name__)


class Device:
    """One device in one run. Whatever must last from one message to the next is in `Memory`."""

    def __init__(
        self,
        assumed: Profile,
        model: DeviceModel,
        data: DeviceData,
        store: Store,
        *,
        processor: Modelled | Calibrated,
        offloader: Offloader,
        budget: Budget | None,
        tells_scores: bool,
        is_on_reserve: Callable[[], bool] | None = None,
    ) -> None:
        self.data = data
        self.store = store
        self.offloader = offloader
        self._assumed = assumed
        self._model = model
        self._job = model.job
        self._processor = processor
        self._budget = budget
        self._tells_scores = tells_scores and len(data.test) >= LEAST_TESTED
        self._is_on_reserve = is_on_reserve
        self._trainer = Trainer(model, assumed.name, data, store, budget)
        self._conditions: object = None
        self._decision: Decision  # under those conditions

    def greet(self, known: Profile | None, memory: Memory) -> None:
        """Start from what the server assumes, unless the device or the server remembers more."""
        remembered = memory.profile if "Profile" in memory.record else None
        earlier = [profile for profile in (remembered, known) if profile]
        batteries_j = [one.battery_j for one in (self._assumed, *earlier)]
        max_offload, exposed = self.offloader.room(memory)
        own = {
            "samples": len(self.data.samples),
            "max_offload": max_offload,
            "exposed": exposed,
            "rows": len(self.data.rows) if self._job.spec.window else None,
            "test_samples": len(self.data.test) if self._tells_scores else 0,
            "check_samples": len(self.data.check or ()) if self._tells_scores else 0,
            "on_reserve": False,
            "battery_j": min((j for j in batteries_j if j is not None), default=None),
            "spent_j": max((profile.spent_j for profile in earlier), default=0.0),
            "privacy": self._budget and self._budget.count(earlier[0].privacy if earlier else None),
        }
        memory.keep(self._processor.profile(known, memory).model_copy(update=own))
        self.store.open(memory)

    def profile(self, memory: Memory) -> Profile:
        if self._is_on_reserve:
            memory.change(on_reserve=self._is_on_reserve())
        return memory.profile

    def run_round(
        self, instruction: Instruction, given: Mapping[str, bytes], memory: Memory
    ) -> tuple[Report, dict[str, bytes]]:
        """The report, and the bytes that go with it if the device was given a model to train."""
        before, weights = self.profile(memory), None
        if self._workload(instruction).devices_train:  # before anything is sent
            weights = self._model.weights_to_train(instruction, given, memory)
        if instruction.max_offload > before.max_offload:
            _log.warning(
                "round %d: the server asks for up to %d samples, but only %d may leave this device",
                instruction.round, instruction.max_offload, before.max_offload,
            )  # fmt: skip
        problem = self.offloader.problem(memory) if instruction.ticket else None
        if problem:  # no sample can leave, so none is recorded as exposed
            instruction = instruction.model_copy(update=_NO_OFFLOAD)
        cell, work, cost = self._decide(before, instruction)
        status = "low_battery" if before.on_reserve else work.status.item()
        if status == "ok" and self._processor.is_paced:
            _require_end(instruction.window_s + cost.work_s)
        if status == "ok" and not self._spend_privacy(work.trained(cell).item(), memory):
            status, before = "privacy_spent", memory.profile
        if status != "ok":  # the edge still waits to hear from it
            if offload := self.offloader.send(instruction, np.zeros(0, dtype=int), memory, 0):
                offload.result()
            self.store.note(memory, download_bytes=instruction.download_bytes)
            return Report(
                round=instruction.round,
                status=status,
                spent_before_j=before.spent_j,
                profile=before,
            ), {}

        leaving = self.offloader.choose(work.offloaded.item(), instruction.round, memory)
        if len(leaving) < work.offloaded.item():  # as when another device shares the record
            memory.change(max_offload=len(leaving))
            cell, work, cost = self._decide(memory.profile, instruction)
            leaving = leaving[: work.offloaded.item()]
        reply, loss, measured = self._work(
            instruction, (cell, work, cost), leaving, weights, given, memory
        )
        return Report(
            round=instruction.round,
            status="ok",
            offloaded=work.offloaded.item(),
            skipped=work.skipped.item(),
            gamma=work.gamma.item(),
            loss=loss,
            uplink_problem=problem,
            measured_j=measured.joules,
            measured_s=measured.seconds or None,
            spent_before_j=before.spent_j,
            profile=self.store.profile_to_send(before, self.profile(memory)),
        ), reply

    def run_test(self, limits: Limits, given: Mapping[str, bytes], memory: Memory) -> Scores:
        me, workload, started = (
            memory.profile.within(limits),
            self._job.workload,
            time.perf_counter(),
        )
        if not me.test_samples:
            raise BadMessageError("the server asks for scores that this device does not tell")
        weights, known = self._model.whole_weights(given), PROFILE_COLUMNS.table([me])
        cell = workload.cell(np.array([""]), known, np.ones(1), np.zeros(1, dtype=int), 0)
        cost = charge(*workload.as_test(cell, known))
        if cost.energy_j.item() > cell.budget_j.item() * (1 + 1e-9):
            raise DeclinedError(Reason.UNAFFORDABLE)
        self.store.spend(memory, cost.energy_j.item())
        self.store.note(memory, energy_j=cost.energy_j.item(), download_bytes=workload.model_bytes)
        test = self.data.test
        scores = _for_server(self._model.evaluator.checked(weights, test, self.data.check), test)
        if self._job.pace:
            _require_end(cost.train_s.item())
            time.sleep(max(started + cost.train_s.item() - time.perf_counter(), 0))
        return scores

    def _spend_privacy(self, samples: int, memory: Memory) -> bool:
        """Whether the round's steps are allowed. They are on record before the first is taken."""
        if self._budget is None:
            return True
        last = memory.profile.privacy
        after = self._budget.spend(samples, last)
        memory.change(privacy=after or self._budget.count(last))
        return after is not None

    def _workload(self, instruction: Instruction) -> Workload:
        return self._job.workload if instruction.trains else self._job.workload.sending_only()

    def _decide(self, me: Profile, instruction: Instruction) -> Decision:
        terms = [value for name, value in instruction if name not in _INCIDENTAL]
        conditions = PROFILE_COLUMNS.row(me), terms
        if conditions != self._conditions:  # in a steady cell they repeat, and so does the decision
            cell = instruction.cell_of(me, self._workload(instruction))
            work = decide(cell, instruction.as_terms(), self._job.train.steps_follow_gamma)
            work = replace(work, slowdown=instruction.slowdown)
            self._decision = cell, work, charge(cell, instruction.as_terms(), work)
            self._conditions = conditions
        return self._decision

    def _work(
        self,
        instruction: Instruction,
        decision: Decision,
        leaving: Array,
        weights: Array | None,
        given: Mapping[str, bytes],
        memory: Memory,
    ) -> tuple[dict[str, bytes], float | None, Reading]:
        """Train while the samples are sent. Gives the reply's bytes, the loss and the reading."""
        cell, work, cost = decision
        energy_j, is_paced = cost.energy_j.item(), self._processor.is_paced
        self.store.spend(memory, energy_j)  # first, so that a round that fails is paid for too
        band_is_free_at = time.perf_counter() + instruction.window_s
        workload, sent = self._workload(instruction), max(len(leaving) - instruction.held, 0)
        self.store.note(
            memory, rounds=1, energy_j=energy_j, upload_bytes=np.array(cell.upload_bytes).item(),
            download_bytes=instruction.download_bytes, sent_bytes=sent * workload.sample_bytes,
        )  # fmt: skip
        trained: tuple[dict[str, bytes], float | None] = {}, None
        over_s = cost.offload_s.item() if is_paced else 0.0
        offload = self.offloader.send(instruction, leaving, memory, over_s)
        with self._processor.running(instruction, decision, offload, memory) as (pacer, measured):
            if weights is not None:
                samples = work.trained(cell).item()
                trained = self._trainer.train(
                    instruction, weights, given, leaving, samples, pacer, memory
                )
            if offload:
                offload.result()
            if is_paced:  # Flower sends the update at once, so its wait and airtime pass here
                time.sleep(max(band_is_free_at - time.perf_counter(), 0) + cost.upload_s.item())
        if measured.joules and measured.joules > energy_j:
            self.store.spend(memory, measured.joules - energy_j)
        return *trained, measured


def _require_end(seconds: float) -> None:
    """A device that sleeps hears nothing, so no server may put it to sleep for good."""
    if not seconds <= _LONGEST_PACED_S:
        raise BadMessageError("the server asks for a paced round that lasts more than a day")


def _for_server(scores: dict[str, Any], data: Samples) -> Scores:
    """They have no score of a single class, which may have few samples."""
    if scores.get("confusion"):
        counts = np.array(scores["confusion"]["counts"])
        answered = counts.sum(0)
        answers = np.argsort(-answered, kind="stable")[: np.count_nonzero(answered)].tolist()
        constant = counts[answers[0]].sum() / len(data)
        scores |= {"answers": answers, "constant_accuracy": constant}
    if "mae" in scores:
        scores |= {"label_mean": data.y.mean(), "label_deviation": data.y.std()}
    scores["loss"] = np.clip(np.nan_to_num(scores["loss"], nan=1e30), -1e30, 1e30)
    return Scores.model_validate({k: v for k, v in scores.items() if k in Scores.model_fields})
