"""A device's round: decide, then offload and train at the same time."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from flwr.app import ConfigRecord

from ..common._array import Array
from ..common._cost import equations as cost
from ..common._cost.cell import Cell
from ..common._cost.profile import Hardware, Profile
from ..common._data.dataset import Dataset
from ..common._files import state_home
from ..common._pacing import keeping_pace
from ..common._protocol.join import address, read_join
from ..common._protocol.messages import Assignment, Instruction, Report
from ..common._protocol.offload_pb2 import Header
from ..common._seeds import generator
from ..common._settings.schema import MAX_DEVICES
from ._decision import Decision, decide
from ._hardware.clock import throttled
from ._hardware.machine import Effort, Machine, battery, learn
from ._hardware.metering import metered
from ._inputs import DeviceInputs
from ._offload import exposure
from ._offload.record import DiskRecord, RunRecord
from ._offload.uplink import Uplink

_BACKGROUND = ThreadPoolExecutor(MAX_DEVICES, "uplink")  # it starts only the threads that it needs


@dataclass(frozen=True)
class _Task:
    """What a device has decided to do in a round, and what the model says that it takes."""

    instruction: Instruction
    kept: Dataset
    unsent: Dataset  # of the offloaded samples, those that the edge does not have yet
    header: Header
    gamma: float
    charged_hz: float
    train_s: float
    upload_s: float
    offload_s: float
    radio_j: float


class Device:
    """One device in one run. What must last from one message to the next goes into `state`."""

    def __init__(self, inputs: DeviceInputs, assignment: Assignment) -> None:
        self._job = job = inputs.job
        self._owner = owner = inputs.owner
        self._learner = inputs.learner
        self._assignment = assignment
        self._data = inputs.samples(assignment)
        self.weight_count = job.weights
        self._on_disk = self._machine = self._battery = None
        if owner and owner.join:
            join = read_join(owner.join)
            host, authority = join.host, join.authority or None
            record = f"public/{join.name}.bin" if owner.data.is_public else "own.bin"
            self._on_disk = DiskRecord(state_home() / "exposure" / record, self._data)
            self._machine = Machine(owner) if owner.profile else None
            self._battery = battery(owner)
        else:
            assert job.emulation
            host, authority = job.emulation.host, job.emulation.authority
        own_cap = owner.max_exposure if owner else None
        self._cap = exposure.max_offload(len(self._data), job.max_exposure, own_cap)
        self._uplink = Uplink(address(host, job.offload_port), authority, job.spec.record)

    def run_round(
        self, instruction: Instruction, weights: Array, state: ConfigRecord
    ) -> tuple[Report, Array]:
        me, machine = self.profile(state), self._machine
        cell = self._as_cell(me, instruction)
        decision = decide(cell, instruction.terms(), self._job.train.steps_follow_gamma)
        if me.on_reserve or not decision.takes_part[0]:
            return self._sit_out(instruction, me), weights

        leaving, exposed = self._expose(int(decision.offloaded[0]), instruction.round, state)
        task = self._task(instruction, cell, decision, leaving, exposed)
        with metered(machine.meter if machine else None) as reading:
            weights, effort = self._work(task, weights)

        measured_j = machine.above_idle_j(reading) if machine else None
        if machine:
            train_j = None if measured_j is None else measured_j - task.radio_j
            state["Hardware"] = learn(me.hardware, effort, train_j).model_dump_json()
        report = Report(
            round=instruction.round,
            status="ok",
            offloaded=len(leaving),
            skipped=int(decision.skipped[0]),
            gamma=task.gamma,
            measured_j=measured_j,
            measured_s=reading.seconds if machine else None,
            profile=self.profile(state),
        )
        return report, weights

    def greet(self, state: ConfigRecord) -> Profile:
        state["Hardware"] = self._first_hardware().model_dump_json()
        with self._record(state).edit() as exposed:
            state["exposed_count"] = int(exposed.sum())
        if not self._on_disk:  # an emulated device of a resumed run repeats its draws
            for round_, offloaded in self._assignment.past:
                self._expose(offloaded, round_, state)
        return self.profile(state)

    def profile(self, state: ConfigRecord) -> Profile:
        reserve = self._owner and self._owner.reserve
        return Profile(
            hardware=Hardware.model_validate_json(str(state["Hardware"])),
            samples=len(self._data),
            max_offload=self._cap,
            exposed=state["exposed_count"],
            on_reserve=bool(self._battery and reserve and self._battery.is_below(reserve)),
        )

    def _as_cell(self, me: Profile, instruction: Instruction) -> Cell:
        """A cell with this device alone, which is what the model's equations take."""
        rate_bps, held = np.array([instruction.rate_bps]), np.array([instruction.held])
        return replace(
            self._job.workload.cell([self._assignment.name], [me], rate_bps, held),
            max_offload=np.array([min(self._cap, instruction.max_offload)]),
            edge_s_per_sample=instruction.edge_s_per_sample,
        )

    def _sit_out(self, instruction: Instruction, me: Profile) -> Report:
        nothing = self._data.subset(slice(0))  # the edge waits to hear from every device
        self._uplink.send(
            instruction.ticket, Header(exposed=me.exposed), nothing, 0, instruction.timeout_s
        )
        status = "low_battery" if me.on_reserve else "no_energy"
        return Report(round=instruction.round, status=status, profile=me)

    def _expose(self, count: int, round_: int, state: ConfigRecord) -> tuple[Array, int]:
        """Choose the samples that leave, record them, and count all that have ever left."""
        job, name = self._job, self._assignment.name
        with self._record(state).edit() as exposed:
            leaving = exposure.choose(exposed, count, self._cap, job.seed, name, round_, job.reuse)
            exposed[leaving] = True
        state["exposed_count"] = ever = int(exposed.sum())
        return leaving, ever

    def _record(self, state: ConfigRecord) -> DiskRecord | RunRecord:
        return self._on_disk or RunRecord(state, len(self._data))

    def _task(
        self, instruction: Instruction, cell: Cell, decision: Decision, leaving: Array, exposed: int
    ) -> _Task:
        kept = np.delete(np.arange(len(self._data)), leaving)
        if skipped := decision.skipped[0]:
            draw = generator(self._job.seed, "skip", self._assignment.name, instruction.round)
            kept = draw.permutation(kept)[skipped:]
        unsent = self._data.subset(leaving[instruction.stored :])
        terms, offloaded = instruction.terms(), decision.offloaded
        return _Task(
            instruction=instruction,
            kept=self._data.subset(kept),
            unsent=unsent,
            header=Header(offloaded=len(leaving), sent=len(unsent), exposed=exposed),
            gamma=float(decision.gamma[0]),
            charged_hz=cost.charged_hz(cell, decision.gamma)[0],
            train_s=cost.train_s(cell, offloaded + decision.skipped, decision.gamma)[0],
            upload_s=cost.upload_s(cell, terms.upload_share)[0],
            offload_s=cost.offload_s(cell, offloaded, terms.offload_share)[0],
            radio_j=cost.radio_j(cell, offloaded, terms.offload_share, terms.upload_share)[0],
        )

    def _work(self, task: _Task, weights: Array) -> tuple[Array, Effort]:
        """Stream the unsent samples in the background, and meanwhile train on the kept ones."""
        job, instruction = self._job, task.instruction
        keeps_airtime = job.pace or self._machine is not None
        over_s = task.offload_s if keeps_airtime else 0.0
        sending = _BACKGROUND.submit(
            self._uplink.send,
            instruction.ticket,
            task.header,
            task.unsent,
            over_s,
            instruction.timeout_s,
        )
        weights, full_speed_s = self._train(task, weights)
        if keeps_airtime:
            time.sleep(task.upload_s)  # Flower sends the model at once, so its airtime passes here
        return weights, Effort(
            trained_bytes=len(task.kept) * job.workload.sample_bytes * job.train.epochs,
            full_speed_s=full_speed_s,
            charged_hz=task.charged_hz,
            sent_bytes=len(task.unsent) * job.spec.record.itemsize,
            rate_bps=instruction.rate_bps,
            planned_offload_s=over_s,
            offload_s=sending.result(),
        )

    def _train(self, task: _Task, weights: Array) -> tuple[Array, float]:
        """A calibrated device really runs at gamma, and tells what gamma 1 would have taken."""
        draw = generator(self._job.seed, "train", self._assignment.name, task.instruction.round)
        if self._machine:
            with throttled(task.gamma, self._machine.cpufreq) as throttle:
                return self._learner.fit(weights, task.kept, draw, throttle), throttle.full_speed_s
        total_s = task.train_s * task.instruction.slowdown if self._job.pace else 0.0
        return self._learner.fit(weights, task.kept, draw, keeping_pace(total_s)), 0.0

    def _first_hardware(self) -> Hardware:
        owner, machine = self._owner, self._machine
        if machine:
            known = machine.calibration
            if known.layout == self._learner.packing.layout or not len(self._data):
                return machine.hardware(known.cycles_per_byte)
            sample_s = self._learner.seconds_per_sample(self._data, 0.5)  # it is another model
            return machine.hardware(sample_s * known.cpu_hz / self._job.workload.sample_bytes)
        own = {}
        if owner and owner.cpu_ghz is not None:
            own["cpu_hz"] = owner.cpu_ghz * 1e9
        if owner and owner.budget_j is not None:
            own["budget_j"] = owner.budget_j
        return self._assignment.hardware.model_copy(update=own)
