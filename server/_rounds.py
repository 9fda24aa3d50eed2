"""A run from start to end: put the server together, then train, test and save round by round."""

import json
from contextlib import ExitStack, closing
from itertools import groupby
from pathlib import Path

from flwr.serverapp import Grid

from ..common._config import Config, ModelConfig
from ..common._data.dataset import CLIP, Spec
from ..common._errors import RunError
from ..common._messages import Emulation, Job
from ..common._profile import Workload
from ._checkpoint import State
from ._console import progress
from ._edge import Edge
from ._gauge import Gauge
from ._inputs import Inputs
from ._intake import Intake
from ._roster import Roster
from ._run_folder import RunFolder
from ._scheduler import Scheduler
from ._setup import Setup
from ._side_channel import Endpoint, side_channel
from ._stopping import stop_reason
from ._strategy import DIVERGED, OffloadStrategy

_DIVERGED_AT = 1000  # times the first loss


def run_rounds(grid: Grid, setup: Setup, path: Path, identity: Path | None) -> None:
    """With `identity`, the server's TLS key and certificate, the devices are real."""
    inputs = Inputs.for_run(setup, path, emulated=not identity)
    setup, test, spec, learner = inputs.setup, inputs.test, inputs.spec, inputs.learner
    with RunFolder(path, "server" if identity else "run") as folder, ExitStack() as stack:
        config, scheduler, weights = setup.config, Scheduler(setup), learner.initial_weights
        most_loss = _DIVERGED_AT * max(learner.evaluate(weights, test)[0], 1)
        if saved := folder.saved:
            scheduler.members |= saved.members
            weights = learner.restore(saved.model)
        folder.describe(config, _model_card(spec))

        intake, at = Intake(spec, keep=bool(config.offload.reuse)), _endpoint(config, identity)
        port = stack.enter_context(side_channel(intake, at))
        edge = stack.enter_context(closing(Edge(intake, learner, setup.policy, config.seed)))
        job = _job(inputs, port, None if identity else _emulation(config, at))
        past = {} if identity else folder.offloads()
        roster = Roster(scheduler, setup.rows, job, past, intake.forget)
        stack.push(lambda failure, *_: _bid_farewell(roster, grid, failure))
        gauge = Gauge(scheduler, learner, test)
        strategy = OffloadStrategy(scheduler, roster, edge, gauge, len(weights))

        if not stop_reason(folder.rounds, config):
            roster.gather(grid)
        with progress(config.rounds) as show:
            while not (reason := stop_reason(folder.rounds, config)):
                weights, plan, record = strategy.run_round(grid, len(folder.rounds) + 1, weights)
                record.loss, record.accuracy = learner.evaluate(weights, test)
                if not record.loss < most_loss:
                    raise RunError(DIVERGED)
                state = State(learner.save(weights), scheduler.members, inputs.fingerprint)
                folder.add(record, plan.records.values(), state)
                show(record)
        folder.stop_reason = reason


def _endpoint(config: Config, identity: Path | None) -> Endpoint:
    if identity:
        return Endpoint(config.server.host, config.server.offload_port, identity.read_bytes())
    return Endpoint.for_emulation(config.runtime.host)


def _emulation(config: Config, at: Endpoint) -> Emulation:
    return Emulation(
        data=config.data,
        model=config.model,
        host=at.host,
        authority=at.authority,
        torch_device=config.cell.torch_device,
    )


def _job(inputs: Inputs, port: int, emulation: Emulation | None) -> Job:
    config, learner = inputs.setup.config, inputs.learner
    return Job(
        seed=config.seed,
        workload=Workload.of(config),
        train=config.train,
        spec=inputs.spec,
        model=ModelConfig(name="custom") if config.model.target else config.model,
        layout=learner.layout,
        weights=len(learner.initial_weights),
        public_data=config.data.name if config.data.is_public else None,
        partition=config.partition,
        quotas=[(quota, len(list(rows))) for quota, rows in groupby(inputs.setup.quotas)],
        max_exposure=config.offload.max_exposure,
        reuse=bool(config.offload.reuse),
        pace=config.pace,
        offload_port=port,
        emulation=emulation,
    )


def _bid_farewell(roster: Roster, grid: Grid, failure: type[BaseException] | None) -> None:
    if failure is not KeyboardInterrupt:  # devices then wait for the run to be resumed
        roster.farewell(grid, succeeded=failure is None)


def _model_card(spec: Spec) -> str:
    """What one needs beside model.pt to predict with it."""
    return json.dumps({"format": 1, **spec.model_dump(), "clip": CLIP}, ensure_ascii=False) + "\n"
