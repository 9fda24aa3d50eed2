"""`mecfl plan`: the rounds of resource decisions, with no data, no training and no torch."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...client._decision import decide
from ...client._offload import exposure
from ...common._cost.profile import Hardware, Profile
from ...server._records import console
from ...server._records.accounting import mark_stragglers
from ...server._records.allocation import Allocation, Outcome
from ...server._records.member import Member
from ...server._records.run_folder import RunFolder
from ...server._scheduler import Scheduler
from ...server._setup import Setup
from ...server._stopping import stop_reason
from .arguments import Request
from .cells import run_each

PAPER_SAMPLE_BYTES = 785
PAPER_MODEL_BYTES = 31_400
PAPER_SAMPLES = 1200

_log = logging.getLogger(__name__)


def main(requests: list[Request], multirun: bool) -> None:
    run_each(requests, "plan", multirun, plan)


def plan(setup: Setup, out: Path) -> None:
    config = setup.with_sizes(PAPER_SAMPLE_BYTES, PAPER_MODEL_BYTES).config
    scheduler = Scheduler(config, setup.policy, setup.channel)
    exposed = {}
    if any(row.samples is None for row in setup.rows):
        _log.warning("a plan reads no data, so it assumes cell.samples=%d", PAPER_SAMPLES)
    for index, row in enumerate(setup.rows):
        samples = PAPER_SAMPLES if row.samples is None else row.samples
        exposed[row.name] = np.zeros(samples, dtype=bool)
        cap = exposure.max_offload(samples, config.offload.max_exposure)
        hardware = Hardware.emulated(config, row)
        profile = Profile(hardware=hardware, samples=samples, max_offload=cap, exposed=0)
        scheduler.members[row.name] = Member(index, row, profile)

    def expose(name: str, round_: int, count: int) -> None:
        member, mask, reuse = scheduler.members[name], exposed[name], bool(config.offload.reuse)
        cap = member.profile.max_offload
        mask[exposure.choose(mask, count, cap, config.seed, name, round_, reuse)] = True
        member.profile = member.profile.model_copy(update={"exposed": int(np.count_nonzero(mask))})

    def answers(asked: Allocation) -> Iterator[Outcome]:
        decision = decide(asked.cell, asked.terms, config.train.steps_follow_gamma)
        for i, name in enumerate(asked.cell.names):
            if asked.dropped[i]:
                yield Outcome("dropped")
            elif not decision.takes_part[i]:
                yield Outcome("no_energy")
            else:
                expose(name, asked.round, count := int(decision.offloaded[i]))
                gamma, skipped = float(decision.gamma[i]), int(decision.skipped[i])
                yield Outcome("ok", offloaded=count, gamma=gamma, delivered=True, skipped=skipped)

    with RunFolder(out, "plan") as folder:
        folder.describe(config)
        while not (reason := stop_reason(folder.rounds, config)):
            asked = scheduler.allocate(scheduler.select(len(folder.rounds) + 1))
            record = scheduler.close_round(asked, mark_stragglers(asked, list(answers(asked))))
            folder.add(record, asked.records.values(), state=None)
            console.say(console.round_line(record, config.rounds))
        folder.stop_reason = reason
