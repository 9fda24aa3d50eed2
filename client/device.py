"""A device's round: decide, then offload and train at the same time."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from flwr.app import ConfigRecord

from ..common import cost
from ..common.config import MAX_DEVICES
from ..common.cost import Array, Cell
from ..common.data.dataset import Dataset
from ..common.files import state_home
from ..common.join import address, read_join
from ..common.messages import Order, Report, Seat
from ..common.offload_pb2 import Header
from ..common.profile import Hardware, Profile
from ..common.seeds import generator
from . import exposure
from .decision import Decision, decide
from .hardware.clock import Throttle, throttled
from .hardware.machine import Effort, Machine, battery, learn
from .hardware.metering import metered
from .ledger import DiskLedger, Ledger, RunLedger
from .materials import Materials
from .uplink import Uplink

_BACKGROUND = ThreadPoolExecutor(MAX_DEVICES, "uplink")  # it starts only the threads that it needs


class Device:
    """One device in one run. What must last from one message to the next goes into `state`."""

    def __init__(self, materials: Materials, seat: Seat) -> None:
        self._job = job = materials.job
        self._owner = owner = materials.owner
        self._learner = materials.learner
        self._seat = seat
        self._data = materials.samples(seat)
        self.weight_count = job.weights
        self._on_disk = self._machine = self._battery = None
        if owner and owner.join:
            join = read_join(owner.join)
            host, authority = join.host, join.authority or None
            record = f"public/{join.name}.bin" if owner.data.is_public else "own.bin"
            self._on_disk = DiskLedger(state_home() / "exposure" / record, self._data)
            self._machine = Machine(owner) if owner.profile else None
            self._battery = battery(owner)
        else:
            assert job.emulation
            host, authority = job.emulation.host, job.emulation.authority
        own_cap = owner.max_exposure if owner else None
        self._cap = exposure.max_offload(len(self._data), job.max_exposure, own_cap)
        self._uplink = Uplink(address(host, job.offload_port), authority, job.spec.record)

    def greet(self, state: ConfigRecord) -> Profile:
        state["Hardware"] = self._first_hardware().model_dump_json()
        with self._ledger(state).edit() as exposed:
            if not self._on_disk:  # an emulated device of a resumed run repeats its draws
                for round_, offloaded in self._seat.past:
                    exposed[self._choose(exposed, offloaded, round_)] = True
        state["exposed_count"] = int(exposed.sum())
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

    def run_round(self, order: Order, weights: Array, state: ConfigRecord) -> tuple[Report, Array]:
        me = self.profile(state)
        cell = replace(
            self._job.workload.cell(
                [self._seat.name], [me], np.array([order.rate_bps]), np.array([order.held])
            ),
            max_offload=np.array([min(self._cap, order.max_offload)]),
            edge_s_per_sample=order.edge_s_per_sample,
        )
        decision = decide(cell, order.offer(), self._job.train.steps_follow_gamma)
        if me.on_reserve or not decision.takes_part[0]:
            nothing = self._data.subset(slice(0))
            self._uplink.send(order.ticket, Header(exposed=me.exposed), nothing, 0, order.timeout_s)
            status = "low_battery" if me.on_reserve else "no_energy"
            return Report(round=order.round, status=status, profile=me), weights

        with self._ledger(state).edit() as exposed:  # recorded before anything is sent
            leaving = self._choose(exposed, int(decision.offloaded[0]), order.round)
            exposed[leaving] = True
        state["exposed_count"] = count = int(exposed.sum())
        unsent = self._data.subset(leaving[order.stored :])
        header = Header(offloaded=len(leaving), sent=len(unsent), exposed=count)
        kept = np.delete(np.arange(len(self._data)), leaving)
        if skipped := int(decision.skipped[0]):
            kept = generator(self._job.seed, "skip", self._seat.name, order.round).permutation(
                kept
            )[skipped:]

        machine = self._machine
        with metered(machine.meter if machine else None) as reading:
            weights, effort = self._work(
                order, cell, decision, weights, self._data.subset(kept), header, unsent
            )
        measured_j = None
        if machine and reading.joules is not None:
            measured_j = max(
                reading.joules - (machine.calibration.idle_w or 0) * reading.seconds, 0
            )
            offer = order.offer()
            radio_j = cost.radio_j(
                cell, decision.offloaded, offer.offload_share, offer.upload_share
            )
            effort = replace(effort, train_j=measured_j - radio_j[0])
        if machine:
            state["Hardware"] = learn(me.hardware, effort).model_dump_json()
        report = Report(
            round=order.round,
            status="ok",
            offloaded=len(leaving),
            skipped=skipped,
            gamma=decision.gamma[0],
            measured_j=measured_j,
            measured_s=reading.seconds if machine else None,
            profile=self.profile(state),
        )
        return report, weights

    def _work(
        self,
        order: Order,
        cell: Cell,
        decision: Decision,
        weights: Array,
        kept: Dataset,
        header: Header,
        unsent: Dataset,
    ) -> tuple[Array, Effort]:
        """Stream `unsent` in the background, and meanwhile train on `kept`."""
        offer, gamma = order.offer(), float(decision.gamma[0])
        upload_s = offload_s = 0.0
        if self._job.pace or self._machine:
            upload_s = cost.upload_s(cell, offer.upload_share)[0]
            offload_s = cost.offload_s(cell, decision.offloaded, offer.offload_share)[0]

        sending = _BACKGROUND.submit(
            self._uplink.send, order.ticket, header, unsent, offload_s, order.timeout_s
        )
        train_s = cost.train_s(cell, decision.offloaded + decision.skipped, decision.gamma)[0]
        with self._pacer(gamma, train_s, order.slowdown) as pacer:
            draw = generator(self._job.seed, "train", self._seat.name, order.round)
            weights = self._learner.fit(weights, kept, draw, pacer)
        time.sleep(upload_s)  # Flower sends the model at once, so its airtime passes here
        return weights, Effort(
            trained_bytes=len(kept) * cell.sample_bytes * self._job.train.epochs,
            full_speed_s=pacer.full_speed_s if isinstance(pacer, Throttle) else 0.0,
            charged_hz=cost.charged_hz(cell, gamma)[0],
            train_j=None,
            sent_bytes=len(unsent) * self._job.spec.record.itemsize,
            rate_bps=order.rate_bps,
            planned_offload_s=offload_s,
            offload_s=sending.result(),
        )

    def _pacer(
        self, gamma: float, train_s: float, slowdown: float
    ) -> AbstractContextManager[Callable[[float], None]]:
        """A calibrated device really runs at gamma. An emulated one may wait to keep pace."""
        if self._machine:
            return throttled(gamma, self._machine.cpufreq)
        started, total_s = time.monotonic(), train_s * slowdown if self._job.pace else 0.0

        def keep_pace(done: float) -> None:
            if total_s and (early_s := started + done * total_s - time.monotonic()) > 0:
                time.sleep(early_s)

        return nullcontext(keep_pace)

    def _first_hardware(self) -> Hardware:
        owner, machine = self._owner, self._machine
        if machine:
            known, workload = machine.calibration, self._job.workload
            if (
                len(self._data) and known.layout != self._learner.layout
            ):  # measured on another model
                seconds = self._learner.seconds_per_sample(self._data, 0.5)
                return machine.hardware(seconds * known.cpu_hz / workload.sample_bytes)
            return machine.hardware(known.cycles_per_byte)
        own = (
            {"cpu_hz": owner.cpu_ghz and owner.cpu_ghz * 1e9, "budget_j": owner.budget_j}
            if owner
            else {}
        )
        return self._seat.hardware.model_copy(
            update={k: v for k, v in own.items() if v is not None}
        )

    def _ledger(self, state: ConfigRecord) -> Ledger:
        return self._on_disk or RunLedger(state, len(self._data))

    def _choose(self, exposed: Array, count: int, round_: int) -> Array:
        job = self._job
        return exposure.choose(
            exposed, count, self._cap, job.seed, self._seat.name, round_, job.reuse
        )
