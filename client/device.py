"""A device's round: decide, then offload and train at the same time."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from flwr.app import ConfigRecord

from ..common import cost
from ..common.cost import Array
from ..common.files import state_home
from ..common.join import address, read_join
from ..common.messages import Order, Report, Seat
from ..common.offload_pb2 import Header
from ..common.profile import Hardware, Profile
from ..common.seeds import generator
from . import exposure
from .decision import decide
from .ledger import DiskLedger, Ledger, RunLedger
from .materials import Materials
from .uplink import Uplink


class Device:
    """One device in one run. What must last from one message to the next goes into `state`."""

    def __init__(self, materials: Materials, seat: Seat) -> None:
        self._job = job = materials.job
        self._learner = materials.learner
        self.weight_count = job.weights
        self._seat = seat
        self._data = materials.samples(seat)
        self._hardware = seat.hardware
        self._on_disk = None
        host, authority, own_cap = "127.0.0.1", None, None
        if materials.owner is None and job.emulation:
            host, authority = job.emulation.host, job.emulation.authority
        elif (owner := materials.owner) and owner.join:
            join = read_join(owner.join)
            host, authority, own_cap = join.host, join.authority, owner.max_exposure
            record = f"public/{join.name}.bin" if owner.data.is_public else "own.bin"
            self._on_disk = DiskLedger(state_home() / "exposure" / record, self._data)
            own = {"cpu_hz": owner.cpu_ghz and owner.cpu_ghz * 1e9, "budget_j": owner.budget_j}
            given = {key: value for key, value in own.items() if value is not None}
            self._hardware = Hardware.model_validate(seat.hardware.model_dump() | given)
        self._cap = exposure.max_offload(len(self._data), job.max_exposure, own_cap)
        self._uplink = Uplink(address(host, job.offload_port), authority, job.spec.record)

    def greet(self, state: ConfigRecord) -> Profile:
        with self._ledger(state).edit() as exposed:
            if not self._on_disk:  # an emulated device of a resumed run repeats its draws
                for round_, offloaded in self._seat.past:
                    exposed[self._choose(exposed, offloaded, round_)] = True
        return self._profile(int(exposed.sum()), self._cap)

    def run_round(self, order: Order, weights: Array, state: ConfigRecord) -> tuple[Report, Array]:
        job, offer = self._job, order.offer()
        me = self._profile(0, min(self._cap, order.max_offload))
        cell = job.workload.cell(
            [self._seat.name], [me], np.array([order.rate_bps]), np.array([order.held])
        )
        decision = decide(cell, offer)

        with self._ledger(state).edit() as exposed:  # recorded before anything is sent
            leaving = self._choose(exposed, int(decision.offloaded[0]), order.round)
            exposed[leaving] = True
        is_kept = np.ones(len(self._data), dtype=bool)
        is_kept[leaving] = False
        unsent = self._data.subset(leaving[order.stored :])
        header = Header(offloaded=len(leaving), sent=len(unsent), exposed=int(exposed.sum()))

        train_s = upload_s = offload_s = 0.0
        if job.pace and decision.takes_part[0]:
            train_s = cost.train_s(cell, decision.offloaded, decision.gamma)[0] * order.slowdown
            upload_s = cost.upload_s(cell, offer.upload_share)[0]
            offload_s = cost.offload_s(cell, decision.offloaded, offer.offload_share)[0]
        started = time.monotonic()

        def keep_pace(done: float) -> None:
            if (early_s := started + done * train_s - time.monotonic()) > 0:
                time.sleep(early_s)

        with ThreadPoolExecutor(1, "uplink") as background:
            sending = background.submit(
                self._uplink.send, order.ticket, header, unsent, offload_s, order.timeout_s
            )
            if decision.takes_part[0]:
                draw = generator(job.seed, "train", self._seat.name, order.round)
                weights = self._learner.fit(weights, self._data.subset(is_kept), draw, keep_pace)
                time.sleep(upload_s)  # Flower sends the model at once, so its airtime passes here
            sending.result()

        report = Report(
            round=order.round,
            status="ok" if decision.takes_part[0] else "no_energy",
            offloaded=len(leaving),
            gamma=decision.gamma[0] if decision.takes_part[0] else None,
            profile=self._profile(header.exposed, self._cap),
        )
        return report, weights

    def _ledger(self, state: ConfigRecord) -> Ledger:
        return self._on_disk or RunLedger(state, len(self._data))

    def _choose(self, exposed: Array, count: int, round_: int) -> Array:
        job = self._job
        return exposure.choose(
            exposed, count, self._cap, job.seed, self._seat.name, round_, job.reuse
        )

    def _profile(self, exposed: int, cap: int) -> Profile:
        return Profile(
            hardware=self._hardware, samples=len(self._data), max_offload=cap, exposed=exposed
        )
