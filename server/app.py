"""The Flower ServerApp. It is the same in every runtime."""

import json
import shlex
from contextlib import ExitStack, closing
from itertools import groupby
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from ..common.compose import compose, validate
from ..common.config import Config, ModelConfig
from ..common.cost import Array
from ..common.data.dataset import CLIP, Dataset, Spec
from ..common.data.load import test_set
from ..common.errors import RunError
from ..common.messages import Emulation, Job
from ..common.training import Learner, torch_device
from . import checkpoint, console
from .edge import Edge
from .gauge import Gauge
from .intake import Intake
from .roster import Roster
from .run_folder import RunFolder, claim
from .scheduler import Scheduler
from .setup import Setup
from .side_channel import Endpoint, side_channel
from .stopping import stop_reason
from .strategy import DIVERGED, OffloadStrategy

_DIVERGED_AT = 1000  # times the first loss

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """`mecfl` passes a run folder that it has claimed. `flwr run .` passes Hydra overrides."""
    if folder := context.run_config.get("folder"):
        config = Config.model_validate_json(str(context.run_config["config"]))
        identity = context.node_config.get("identity")
        serve(grid, Setup.of(config), Path(str(folder)), Path(str(identity)) if identity else None)
    else:
        config = validate(Config, compose(shlex.split(str(context.run_config["overrides"]))))
        setup = Setup.of(config)
        with claim(setup.config) as path:
            serve(grid, setup, path, identity=None)
        console.conclude(path)


def load(config: Config, *, emulated: bool) -> tuple[Dataset, Spec, Learner]:
    """The test set, which is all the data that the server reads, and the model that fits it."""
    test = test_set(config.data, hold_out=emulated)
    spec = test.spec()
    where = torch_device(config.edge.torch_device, "edge.torch_device")
    return test, spec, Learner(config.model, config.train, spec, config.seed, where)


def serve(grid: Grid, setup: Setup, path: Path, identity: Path | None) -> None:
    """Run the rounds. With `identity`, the server's TLS key and certificate, devices are real."""
    with ExitStack() as stack:
        folder = stack.enter_context(RunFolder(path, "server" if identity else "run"))
        test, spec, learner = load(setup.config, emulated=not identity)
        weights = learner.initial_weights
        first_loss, _ = learner.evaluate(weights, test)
        setup = setup.with_sizes(spec.record.itemsize, weights.nbytes)
        config, scheduler = setup.config, Scheduler(setup)
        inputs = checkpoint.fingerprint(setup.rows, spec.model_dump_json(), learner.layout)
        if saved := folder.saved:
            scheduler.members |= saved.members_for(inputs)
            weights = learner.restore(saved.model)
        folder.describe(config, _model_card(spec))

        intake = Intake(spec, keep=bool(config.offload.reuse))
        if identity:
            at = Endpoint(config.server.host, config.server.offload_port, identity.read_bytes())
            emulation = None
        else:
            at = Endpoint.for_emulation(config.runtime.host)
            emulation = Emulation(
                data=config.data,
                model=config.model,
                host=at.host,
                authority=at.authority,
                torch_device=config.cell.torch_device,
            )
        port = stack.enter_context(side_channel(intake, at))
        edge = stack.enter_context(closing(Edge(intake, learner, setup.policy, config.seed)))
        job = _job(setup, scheduler, spec, learner, port, emulation)
        roster = Roster(
            scheduler, setup.rows, job, {} if identity else folder.offloads(), intake.forget
        )
        stack.push(lambda failure, *_: _bid_farewell(roster, grid, failure))
        strategy = OffloadStrategy(
            scheduler, roster, edge, Gauge(scheduler, learner, test), len(weights)
        )

        def run_round(round_: int, weights: Array) -> Array:
            weights, plan, record = strategy.run_round(grid, round_, weights)
            record.loss, record.accuracy = learner.evaluate(weights, test)
            if not record.loss < _DIVERGED_AT * max(first_loss, 1):
                raise RunError(DIVERGED)
            state = checkpoint.State(learner.save(weights), scheduler.members, inputs)
            folder.add(record, plan.records.values(), state)
            show(record)
            return weights

        if not stop_reason(folder.rounds, config):
            roster.gather(grid)
        with console.progress(config.rounds) as show:
            while not (reason := stop_reason(folder.rounds, config)):
                weights = run_round(len(folder.rounds) + 1, weights)
        folder.stop_reason = reason


def _bid_farewell(roster: Roster, grid: Grid, failure: type[BaseException] | None) -> None:
    if failure is not KeyboardInterrupt:  # devices then wait for the run to be resumed
        roster.farewell(grid, succeeded=failure is None)


def _job(
    setup: Setup,
    scheduler: Scheduler,
    spec: Spec,
    learner: Learner,
    port: int,
    emulation: Emulation | None,
) -> Job:
    config = setup.config
    return Job(
        seed=config.seed,
        workload=scheduler.workload,
        train=config.train,
        spec=spec,
        model=ModelConfig(name="custom") if config.model.target else config.model,
        layout=learner.layout,
        weights=len(learner.initial_weights),
        public_data=config.data.name if config.data.is_public else None,
        partition=config.partition,
        quotas=[
            (quota, len(list(rows))) for quota, rows in groupby(r.samples or 0 for r in setup.rows)
        ],
        max_exposure=config.offload.max_exposure,
        reuse=bool(config.offload.reuse),
        pace=config.pace,
        offload_port=port,
        emulation=emulation,
    )


def _model_card(spec: Spec) -> str:
    """What one needs beside model.pt to predict with it."""
    return json.dumps({"format": 1, **spec.model_dump(), "clip": CLIP}, ensure_ascii=False) + "\n"
