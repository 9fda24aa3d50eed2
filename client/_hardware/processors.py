"""How a device spends a round's time: by given constants, or as a calibrated machine."""

import logging
import math
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from ...common._cost import equations
from ...common._cost.cell import Cell
from ...common._cost.charge import Cost
from ...common._cost.profile import Profile
from ...common._cost.speed import Speed, Timing
from ...common._cost.work import Work
from ...common._data.dataset import Samples
from ...common._learning.model_work import step_work
from ...common._pacing import Pacer, keeping_pace
from ...common._protocol.messages import Instruction
from .._memory import Memory
from .._model import DeviceModel
from .clock import throttled
from .estimates import Metered, Upload, with_capacitance, with_link, with_speed
from .machine import Machine
from .metering import Reading, metered

Decision = tuple[Cell, Work, Cost]  # for a cell with this device alone in it
Offload = Future[float | None] | None  # the seconds that it took, if one arrived

_FAR_SLOWER = 5  # times the profile, which is more than heat or the profile's own error explain

_log = logging.getLogger(__name__)


class Modelled:
    """Its constants are the server's or its owner's. It keeps to their times only if paced."""

    def __init__(self, hardware: Profile, is_paced: bool) -> None:
        self._hardware = hardware
        self.is_paced = is_paced

    def profile(self, known: Profile | None, memory: Memory) -> Profile:
        return self._hardware

    @contextmanager
    def running(
        self, instruction: Instruction, decision: Decision, offload: Offload, memory: Memory
    ) -> Iterator[tuple[Pacer, Reading]]:
        """It measures nothing, so the reading stays empty."""
        _, _, cost = decision
        yield keeping_pace(cost.train_s.item() if self.is_paced else 0.0), Reading()


class Calibrated:
    """It really runs at gamma, measures what that cost, and corrects its estimates.

    A private device keeps to its profile, since what it measures depends on its samples.
    """

    is_paced = True

    def __init__(
        self, machine: Machine, assumed: Profile, model: DeviceModel, data: Samples
    ) -> None:
        self._machine = machine
        self._assumed = assumed
        self._model = model
        self._data = data
        self._has_warned = False

    def profile(self, known: Profile | None, memory: Memory) -> Profile:
        """From its profile. After a restart, the server gives back what the device had learnt."""
        if "Speed" in memory.record:
            return memory.profile
        calibration, learner = self._machine.calibration, self._model.learner
        workload = self._model.job.workload
        work = step_work(learner) if calibration.needs_step_work else None
        hardware = self._machine.hardware(self._assumed, work, workload)
        if self._model.privacy:
            return hardware.with_more_work(self._model.work_factor)
        if not calibration.suits(learner.model.packing.layout) and len(self._data):
            s_per_byte = learner.seconds_per_sample(self._data, 0.5) / workload.sample_bytes
            hardware = with_speed(hardware, Speed.calibrated(s_per_byte))
        speed = Speed.calibrated(hardware.cycles_per_byte / hardware.cpu_hz)
        if known and known.calibrated and known.cpu_hz == hardware.cpu_hz:
            learnt = {"cycles_per_byte", "link_bps", "link_was_slow"}
            if self._machine.meter:  # without one, nothing could correct a wrong value
                learnt.add("capacitance")
            hardware = hardware.model_copy(update=known.model_dump(include=learnt))
            s_per_byte = hardware.cycles_per_byte / hardware.cpu_hz
            speed = speed.model_copy(update={"s_per_byte": s_per_byte})
        memory.record["Speed"] = speed.model_dump_json()
        return hardware

    @contextmanager
    def running(
        self, instruction: Instruction, decision: Decision, offload: Offload, memory: Memory
    ) -> Iterator[tuple[Pacer, Reading]]:
        """The reading has the joules above idle, once the block has ended."""
        machine, workload, told = self._machine, self._model.job.workload, Reading()
        cell, work, cost = decision
        speed_share = work.gamma.item() * (cell.cpu_hz.item() / memory.profile.cpu_hz)
        with (
            metered(machine.meter) as reading,
            throttled(speed_share, cost.train_s.item(), machine.cpufreq) as throttle,
        ):
            yield throttle, told
        if self._model.privacy:
            return
        told.joules, told.seconds = machine.above_idle_j(reading), reading.seconds

        hardware = memory.profile
        if throttle.batches:
            samples = work.trained(cell).item()
            work_bytes = samples * workload.passes * workload.sample_bytes
            speed = Speed.model_validate_json(str(memory.record["Speed"]))
            speed = speed.after(Timing.of(work_bytes, throttle.batches))
            memory.record["Speed"] = speed.model_dump_json()
            hardware = with_speed(hardware, speed)
            self._warn_if_far_slower(speed)
            if told.joules is not None:
                train_j = told.joules - cost.send_j.item()
                hz = max(equations.charged_hz(cell, work.gamma).item(), hardware.min_hz)
                seen = Metered(work_bytes, hz, train_j, reading.seconds)
                hardware = with_capacitance(hardware, seen)
        memory.keep(self._with_link(hardware, instruction, decision, offload, memory))

    def _warn_if_far_slower(self, speed: Speed) -> None:
        """Torch's threads wait for one another, so one that has lost its core holds up all."""
        factor = speed.s_per_byte / speed.calibrated_s_per_byte
        if factor > _FAR_SLOWER and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "this device trains %.0f times as long as its profile says, and its modelled "
                "joules rise with that. If other programs use its cores, calibrate it with "
                "threads=1", factor,
            )  # fmt: skip

    def _with_link(
        self,
        hardware: Profile,
        instruction: Instruction,
        decision: Decision,
        offload: Offload,
        memory: Memory,
    ) -> Profile:
        """An upload ends by its timeout, so one that seems to outlast it has timed a pause."""
        cell, work, cost = decision
        sent = equations.sent(cell, work.offloaded).item()
        seconds = offload.result() if offload else None
        if not sent or seconds is None or seconds > (instruction.timeout_s or math.inf):
            return hardware
        sent_bytes = sent * self._model.job.spec.record.itemsize
        upload = Upload(sent_bytes, cell.rate_bps.item(), cost.offload_s.item(), seconds)
        if upload.rate_bps < instruction.rate_bps and not upload.is_slow:
            return hardware  # keeping up at a lower power says nothing of the full rate
        last_was_slow = bool(memory.record.get("upload_was_slow"))
        memory.record["upload_was_slow"] = upload.is_slow
        return with_link(hardware, upload, last_was_slow)
