"""`mecfl plan`: the rounds of resource decisions, with no data, no training and no torch."""

import logging
from pathlib import Path

import numpy as np

from ...client._offload import exposure
from ...common._cost.charge import charge
from ...common._cost.profile import Profile
from ...common._cost.work import Work, decide
from ...common._machines.logistic import logistic_step_work
from ...server._records import console
from ...server._records.checkpoint import State
from ...server._records.member import Member, Members
from ...server._records.run_folder import RunFolder
from ...server._scheduling.allocation import Allocation
from ...server._setup import Setup
from ...server._stopping import stop_reason
from .arguments import Request
from .launching import checked_setup, run_one, sweep

_PAPER = {"sample_bytes": 785, "model_bytes": 31_400, "statistics_bytes": 0, "model_tensors": 2}
_PAPER_SAMPLES = 1200

_log = logging.getLogger(__name__)


def main(request: Request) -> Path:
    return run_one(checked_setup(request, "plan"), plan)


def multirun(requests: list[Request]) -> None:
    sweep(requests, "plan", plan)


def plan(setup: Setup, out: Path) -> None:
    _note_assumptions(setup)
    config = setup.config
    step, edge_step = (
        logistic_step_work((1, 28, 28), 10, size, config.train.loss)
        for size in (config.train.batch_size, config.edge_batch_size)
    )
    setup = setup.with_sizes(
        **_PAPER,
        step_work=step if setup.needs_step_work else None,
        edge_step_work=edge_step if setup.needs_edge_step_work else None,
    )
    config, scheduler = setup.config, setup.scheduler()
    devices = _Devices(setup, scheduler.members)
    with RunFolder(out, "plan") as folder, console.progress(config.rounds) as show:
        folder.describe(config)
        while not (reason := stop_reason(folder, config)):
            allocation = scheduler.allocate(len(folder.rounds) + 1)
            work = scheduler.held_to_deadline(allocation, devices.answer(allocation))
            record = scheduler.close_round(allocation, work)
            state = State({}, scheduler.members.snapshot(), "", workload=scheduler.workload)
            folder.add(record, allocation.records.values(), state)
            show(record)
        folder.stop_reason = reason


class _Devices:
    """All devices at once. They decide, and keep count of their exposure and their battery."""

    def __init__(self, setup: Setup, members: Members) -> None:
        self._config = config = setup.config
        self._members = members
        self._exposed = {}
        factor = (config.privacy.epsilon and config.cost.privacy_work) or 1.0
        for index, row in enumerate(setup.rows):
            samples = _PAPER_SAMPLES if row.samples is None else row.samples
            self._exposed[row.name] = np.zeros(samples, dtype=bool)
            profile = Profile(
                hardware=setup.machines.device(config, row).with_more_work(factor),
                samples=samples,
                max_offload=exposure.max_offload(samples, config.offload.max_exposure),
                exposed=0,
                battery_j=row.battery_j,
            )
            members[row.name] = Member(index, row, profile)

    def answer(self, allocation: Allocation) -> Work:
        cell, terms, dropped = allocation.cell, allocation.terms, allocation.dropped
        work = decide(cell, terms, self._config.train.steps_follow_gamma)
        work = Work(
            status=np.where(dropped, "dropped", work.status),
            offloaded=np.where(dropped, 0, work.offloaded),
            skipped=work.skipped,
            gamma=np.where(dropped, np.nan, work.gamma),
        )
        energy_j = charge(cell, terms, work).energy_j
        for i in np.flatnonzero(work.has_worked):
            self._spend(cell.names[i], allocation.round, work.offloaded.item(i), energy_j.item(i))
        return work

    def _spend(self, name: str, round_: int, offloaded: int, energy_j: float) -> None:
        profile, mask, config = self._members[name].profile, self._exposed[name], self._config
        cap, reuse = profile.max_offload, bool(config.offload.reuse)
        mask[exposure.choose(mask, offloaded, cap, config.seed, name, round_, reuse)] = True
        left_j = None if profile.battery_j is None else max(profile.battery_j - energy_j, 0.0)
        changes = {"exposed": int(np.count_nonzero(mask)), "battery_j": left_j}
        self._members.change(name, profile=profile.model_copy(update=changes))


def _note_assumptions(setup: Setup) -> None:
    config, cost = setup.config, setup.config.cost
    assumptions = {
        f"each device has {_PAPER_SAMPLES} samples (cell.samples)": None
        in (r.samples for r in setup.rows),
        "the model is the logistic one (cost.model_work; a run's config.yaml has it)": (
            cost.work_follows_model and cost.model_work is None
        ),
        "the model is the logistic one on MNIST (give cost.step_work, cost.model_bytes and "
        "cost.sample_bytes; a run's config.yaml has them)": (
            setup.needs_step_work and cost.step_work is None
        ),
        "the edge's model is the logistic one (cost.edge_step_work; a run's config.yaml has it)": (
            setup.needs_edge_step_work and cost.step_work and not cost.edge_step_work
        ),
        "the model has two tensors (cost.model_tensors; a run's config.yaml has it)": (
            config.compression.name == "quantize" and cost.model_tensors is None
        ),
        "a private step is no more work (cost.privacy_work; a run's config.yaml has it)": (
            config.privacy.epsilon and cost.privacy_work is None
        ),
        "no device's privacy budget runs out": config.privacy.epsilon,
        "all devices have the same loss": setup.selection.needs_loss,
        "offload.allow marks nothing": config.offload.allow,
        "no test is charged": config.tests_on_devices,
        "stop.accuracy is never reached": config.stop.accuracy,
    }
    for assumption, applies in assumptions.items():
        if applies:
            _log.warning(
                "a plan reads no data and trains no model, so it assumes that %s", assumption
            )
