"""Builds the server of a run from its parts, and takes it down again."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import groupby
from pathlib import Path

from flwr.serverapp import Grid

from ..common._array import Array
from ..common._data.described.spec_from_outline import Outline
from ..common._data.logs.split import HoldOut
from ..common._errors import DivergedError, InputError
from ..common._files import write_atomically
from ..common._flower.grid import OwnGrid
from ..common._learning.answers import answers_of
from ..common._learning.arguments import Arguments
from ..common._learning.evaluation import Evaluator
from ..common._learning.model_card import ModelCard
from ..common._learning.training import Learner
from ..common._parts import imported, user_folders
from ..common._protocol.messages import RESIDUAL, RULE_STATE, Emulation, Job, OwnParts
from ..common._settings.learning import BUILT_IN_LOSSES, ModelConfig
from ..common._settings.schema import Config
from ._aggregation import GlobalModel
from ._data.inquiry import outline_from_devices
from ._devices.emulated import EmulatedRoster
from ._devices.networked import NetworkRoster, say_farewell
from ._devices.overruled import overruled
from ._devices.roster import Roster
from ._devices.scores import MOST_LOSS
from ._edge.intake import Intake
from ._edge.side_channel import Endpoint, side_channel
from ._edge.speed import EdgeSpeed
from ._edge.training import Edge
from ._inputs import Inputs
from ._loop import Loop, Scores
from ._records import cell_file
from ._records.checkpoint import State
from ._records.console import progress
from ._records.run_folder import RunFolder
from ._records.script_file import ScriptFile
from ._scheduling.scheduler import Scheduler
from ._setup import Setup
from ._state import prefixed, under
from ._stopping import stop_reason
from ._strategy import OffloadStrategy
from ._traffic import Traffic

_DIVERGED_AT = 1000  # times the first loss
_LARGE = 4_000_000  # weights, from which a real server is sparing with its memory
_FIRST_SAMPLES = 50_000  # are enough to find that


def serve(grid: Grid, setup: Setup, path: Path, identity: Path | None = None) -> None:
    """Run in a locked folder. The devices are real if the server has a TLS `identity`."""
    started = time.perf_counter()
    inputs = _inputs(grid, setup, path)
    inputs.announce()
    inputs.learner.model.keeps_copies = not identity or inputs.learner.model.packing.size < _LARGE
    setup, config, learner, spec = inputs.setup, inputs.config, inputs.learner, inputs.data.spec
    with (
        RunFolder(path, "server" if identity else "run", learner.model.save) as folder,
        _advising(learner),
        ExitStack() as stack,
    ):
        scheduler = setup.scheduler()
        if isinstance(grid, OwnGrid):
            by_bits = scheduler.workload.upload_bytes_by_bits or {}
            grid.reply_bytes = max(by_bits.values(), default=scheduler.workload.upload_bytes)
        traffic = Traffic(learner.model.packing, config.compression, setup.rule)
        model = GlobalModel(
            setup.aggregation, learner.model.initial_weights, traffic.codec.trainable
        )
        saved = folder.saved or State({}, {}, inputs.fingerprint)
        for name, member in saved.members.items():
            scheduler.members[name] = member
        scheduler.time_s = folder.totals.sums.get("time_s", 0.0)  # for a checkpoint that lacks it
        for part in (scheduler, traffic, model):
            part.restore(saved.arrays)
        run = {"id": folder.run_id or secrets.token_hex(8)} | under("run", saved.arrays)
        # Real devices count their battery by the id, so it must outlast a kill in round 1 too.
        about = inputs.about_the_test | ({"run_id": run["id"]} if identity else {})
        card = ModelCard(spec, inputs.data.about).encode()
        script = ScriptFile(config.cell.script, scheduler, folder)
        folder.describe(config, card, learner.model.frozen_bytes(), about)

        intake = Intake(spec.record, scheduler.reuse, spec.label_fault)
        at = _endpoint(config, identity)
        port = stack.enter_context(side_channel(intake, at))
        edge_learner = learner.with_batch_size(config.edge_batch_size)
        speed = EdgeSpeed(config.edge, config.pace, edge_learner, spec)
        edge = Edge(intake, edge_learner, setup.policy, config.seed, speed)
        stack.callback(edge.close)

        roster: Roster
        job = _job(inputs, run["id"], port, None if identity else _emulation(config, at))
        if identity:
            roster = NetworkRoster(
                setup, scheduler.members, job, intake, learner.model.frozen_bytes
            )
        else:
            roster = EmulatedRoster(
                setup, scheduler.members, job, intake, learner.model.frozen_bytes, folder.offloads()
            )
            kinds = f"{RESIDUAL}/", f"{RULE_STATE}/"
            roster.arrays = {k: v for k, v in saved.arrays.items() if k.startswith(kinds)}
        stack.push(lambda failure, *_: _end_run(roster, grid, model, folder, failure))

        def state() -> State:
            arrays = model.arrays() | scheduler.arrays() | traffic.arrays() | roster.arrays
            arrays |= prefixed("run", run)
            members = scheduler.members.snapshot()
            counted = {"train_samples": scheduler.members.total("samples"), "members": len(members)}
            return State(arrays, members, inputs.fingerprint, counted, scheduler.workload)

        if identity or not stop_reason(folder, config, script.last_round):
            roster.gather(grid, time.perf_counter() - started)  # real ones may yet lack the model
        if identity and scheduler.members:
            _describe_bench(setup, scheduler, folder)
            stack.callback(_describe_bench, setup, scheduler, folder)  # as it is by then
        strategy = OffloadStrategy(
            scheduler, roster, edge, model, traffic, path if identity else None
        )
        show = stack.enter_context(progress(config.rounds))
        may_overlap = not (identity or config.pace)
        repeat = learner.model.without_head
        Loop(
            config, strategy, folder, script, state, *_test(inputs), show, may_overlap, repeat
        ).run(grid)


def _describe_bench(setup: Setup, scheduler: Scheduler, folder: RunFolder) -> None:
    members, config = scheduler.members, setup.config
    keys, notes = overruled(setup, members)
    if not folder.rounds and len(members) < len(setup.rows):
        notes.append(f"The run started with {len(members)} of {len(setup.rows)} devices.")
    for note in notes:
        folder.warnings.note(note)
    with suppress(OSError):  # a full disk is reported by the run
        folder.describe(config, overruled=keys)
        content = cell_file.encode(members, scheduler.channel, config)
        write_atomically(folder.path / cell_file.NAME, content)


def _test(inputs: Inputs) -> tuple[Callable[[Array], Scores] | None, float]:
    """The server's test, unless the devices test, and the loss at which training has diverged."""
    if inputs.config.tests_on_devices:
        return None, MOST_LOSS
    samples, learner = inputs.data.test, inputs.learner
    some = samples.subset(slice(_FIRST_SAMPLES)) if len(samples) > _FIRST_SAMPLES else samples
    evaluator = Evaluator(learner.model, inputs.config.train.batch_size)
    first_loss = evaluator.evaluate(learner.model.initial_weights, some)["loss"]
    test = partial(evaluator.checked, test=samples, check=inputs.data.check)
    return test, _DIVERGED_AT * max(first_loss, 1)


def _inputs(grid: Grid, setup: Setup, path: Path) -> Inputs:
    was_asked = False

    def ask() -> Outline:
        nonlocal was_asked
        was_asked = True
        return outline_from_devices(grid, setup.config)

    try:
        return Inputs.for_run(setup, path, cache(ask))
    except InputError:
        if was_asked:
            say_farewell(grid)
        raise


@contextmanager
def _advising(learner: Learner) -> Iterator[None]:
    try:
        yield
    except DivergedError as error:
        raise DivergedError(error.advice or learner.divergence_advice) from None


def _endpoint(config: Config, identity: Path | None) -> Endpoint:
    if identity:
        return Endpoint(config.server.host, config.server.offload_port, identity.read_bytes())
    return Endpoint.for_emulation(config.runtime.host)


def _emulation(config: Config, at: Endpoint) -> Emulation:
    return Emulation(
        data=config.data,
        offload_allow=config.data.offload_allow,
        model=config.model,
        host=at.host,
        authority=at.authority,
        torch_device=config.cell.torch_device,
        module_folders=user_folders(),
    )


def _job(inputs: Inputs, run_id: str, port: int, emulation: Emulation | None) -> Job:
    config, learner = inputs.config, inputs.learner
    return Job(
        run_id=run_id,
        seed=config.seed,
        workload=inputs.setup.workload,
        train=config.train.model_copy(update={"init_from": None}),
        local=config.local,
        compression=config.compression,
        privacy=config.privacy.model_copy(update={"rounds": config.noised_rounds}),
        privacy_work=config.cost.privacy_work,
        reports_loss=inputs.setup.selection.needs_loss,
        spec=inputs.data.spec,
        skips_unknown=config.data.is_absent or config.data.described_in is not None,
        hold_out=HoldOut.of(config.data) if config.tests_on_devices else None,
        model=ModelConfig(name="custom") if config.model.target else config.model,
        own_parts=None if emulation else _own_parts(inputs),
        layout=learner.model.packing.layout,
        frozen=learner.model.frozen_digest,
        weights=learner.model.packing.size,
        public_data=config.data.name if config.data.is_public else None,
        partition=config.partition,
        quotas=[(quota, len(list(rows))) for quota, rows in groupby(inputs.setup.quotas)],
        max_exposure=config.offload.max_exposure,
        reuse=bool(config.offload.reuse),
        pace=config.pace,
        offload_port=port,
        emulation=emulation,
    )


def _own_parts(inputs: Inputs) -> OwnParts:
    config, model, arguments = inputs.config, inputs.learner.model, Arguments(given={}, defaults={})
    if target := config.model.target:
        arguments = Arguments.of(imported("model._target_", target), config.model.args)
    settings = {key: value for key, value in config.local.items() if key != "_target_"}
    has_own_code = target or config.train.loss not in BUILT_IN_LOSSES
    return OwnParts(
        model=arguments,
        rule=Arguments.of(type(inputs.setup.rule), settings),
        built_bytes=model.blueprint.built_bytes,
        answers=answers_of(model) if has_own_code else [],
    )


def _end_run(
    roster: Roster,
    grid: Grid,
    model: GlobalModel,
    folder: RunFolder,
    failure: type[BaseException] | None,
) -> None:
    if failure is not KeyboardInterrupt:  # devices then wait for the run to be resumed
        weights = model.averaged if model.kept is None else model.kept
        for warning in roster.farewell(grid, None if failure else weights):
            folder.warnings.keep(warning)
