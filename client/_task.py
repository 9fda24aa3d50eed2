"""One device's decision for a round as plain numbers, with what the model says that it takes."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..common._cost import equations as cost
from ..common._cost.profile import Profile
from ..common._cost.terms import why_no_energy
from ..common._protocol.messages import Instruction, Job
from ._decision import decide

# These parts of an instruction do not bear on the decision.
INCIDENTAL = {"round", "ticket", "processed", "slowdown", "timeout_s"}


@dataclass(frozen=True)
class Task:
    status: Literal["ok", "no_energy", "empty_battery"]
    offloaded: int
    skipped: int
    trained: int  # with `train.steps`, repeats count
    gamma: float
    charged_hz: float
    train_s: float
    upload_s: float
    offload_s: float
    radio_j: float
    energy_j: float

    @classmethod
    def decided(cls, job: Job, me: Profile, instruction: Instruction) -> Self:
        """The model's equations take a cell, so the device makes one with itself alone in it."""
        numbers = np.array(me.numbers())[:, None]
        rate_bps, held = np.array([instruction.rate_bps]), np.array([instruction.held])
        cell = replace(
            job.workload.cell(np.array([""]), numbers, rate_bps, held),
            max_offload=np.array([min(me.max_offload, instruction.max_offload)]),
            edge_s_per_sample=instruction.edge_s_per_sample,
        )
        terms = instruction.terms()
        decision = decide(cell, terms, job.train.steps_follow_gamma)
        offloaded, skipped, gamma = decision.offloaded, decision.skipped, decision.gamma
        upload_s = cost.upload_s(cell, terms.upload_share)[0]
        offload_s = cost.offload_s(cell, offloaded, terms.offload_share)[0]
        return cls(
            status="ok" if decision.takes_part[0] else why_no_energy(cell).item(),
            offloaded=int(offloaded[0]),
            skipped=int(skipped[0]),
            trained=int((cost.local_samples(cell, offloaded) - skipped)[0]),
            gamma=float(gamma[0]),
            charged_hz=cost.charged_hz(cell, gamma)[0],
            train_s=cost.train_s(cell, offloaded, gamma, skipped)[0],
            upload_s=upload_s,
            offload_s=offload_s,
            radio_j=me.hardware.tx_power_w * (upload_s + offload_s),
            energy_j=float(decision.energy_j[0]),
        )
