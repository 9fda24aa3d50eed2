"""`mecfl plan`: the rounds of resource decisions, with no data, no training and no torch."""

import logging
from pathlib import Path

import numpy as np

from ...client._offload import exposure
from ...common._array import Array
from ...common._cost.work import Work
from ...common._machines.logistic import logistic_step_work
from ...server._records import console
from ...server._records.checkpoint import State
from ...server._records.round_rows import rows_of
from ...server._records.run_folder import RunFolder
from ...server._records.script_file import ScriptFile
from ...server._scheduling.faults import Faults
from ...server._scheduling.members import Members
from ...server._scheduling.round import Plan
from ...server._scheduling.scheduler import Scheduler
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
    faults = Faults(config.seed, config.dropout, config.straggle)
    exposed = _enrol(setup, members := scheduler.members)
    with RunFolder(out, "plan") as folder, console.progress(config.rounds) as show:
        script = ScriptFile(config.cell.script, scheduler, folder)
        folder.describe(config)
        while not (reason := stop_reason(folder, config, script.last_round)):
            script.before(len(folder.rounds) + 1)
            planned = scheduler.plan(len(folder.rounds) + 1)
            work = faults.expected_work(planned, config.train.steps_follow_gamma)
            _expose(scheduler, planned, work, exposed)
            record, rows = rows_of(scheduler.settle(planned.with_arrivals(work), work))
            folder.add(record, rows, State({}, members.snapshot(), "", workload=scheduler.workload))
            show(record)
        folder.stop_reason = reason


def _enrol(setup: Setup, members: Members) -> dict[str, Array]:
    """Make each row a member. Gives a mask for each, of its samples that have left it."""
    config = setup.config
    factor = (config.privacy.epsilon and config.cost.privacy_work) or 1.0
    for index, row in enumerate(setup.rows):
        samples = _PAPER_SAMPLES if row.samples is None else row.samples
        most = exposure.max_offload(samples, config.offload.max_exposure)
        profile = setup.machines.device(config, row, row.name, index).with_more_work(factor)
        members.join(
            profile.model_copy(update={"samples": samples, "max_offload": most}), row.gain_db
        )
    return {name: np.zeros(one.profile.samples, dtype=bool) for name, one in members.items()}


def _expose(scheduler: Scheduler, planned: Plan, work: Work, exposed: dict[str, Array]) -> None:
    """Draw the samples that leave as a device would, to know how many ever have."""
    for i in np.flatnonzero(work.offloaded).tolist():
        name = planned.cell.names[i]
        profile, mask = scheduler.members[name].profile, exposed[name]
        count, cap, seed = work.offloaded.item(i), profile.max_offload, scheduler.seed
        mask[exposure.choose(mask, count, cap, seed, name, planned.round, scheduler.reuse)] = True
        profile = profile.model_copy(update={"exposed": int(np.count_nonzero(mask))})
        scheduler.members.change(name, profile=profile)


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
