"""`EnergyAware`: it puts the scheduler, the edge and a run folder around anybody's strategy."""

import inspect
import logging
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from ..common._errors import InputError, RunError
from ..common._parts import find_user_modules
from ..common._protocol.wrapped import EXAMPLES
from ..common._settings.compose import as_override
from ..server._edge.intake import Intake
from ..server._edge.side_channel import Endpoint, side_channel
from ..server._records import console
from ..server._records.locking import locked_folder
from ..server._records.round_rows import rows_of
from ..server._records.run_folder import RunFolder
from ..server._wrapped.edge import Train, UsersEdge
from ..server._wrapped.recording import NODES, SERVER, TRAINING, Recording
from ..server._wrapped.rounds import PricedRounds
from ..server._wrapped.settings import setup_of
from ..server.policies.fedavg import FedAvg
from ._notes import showing_notes
from ._report import report_if_wanted

_STEPS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")

_log = logging.getLogger(__name__)


class EnergyAware(Strategy):
    """A Flower strategy around another, which prices and schedules its rounds.

    `settings` are those of `mecfl run` that apply, as a list or a dict. A policy that offloads
    needs `edge`, a function that takes an `ArrayRecord` and a torch data set, and gives the trained
    `ArrayRecord`. `start` takes what the wrapped strategy's does. It writes a run folder, and adds
    `time_s` and `total_j` to each round's training metrics.

    Attributes:
        folder: Where the results are, once `start` has been called.
    """

    folder: Path | None

    def __init__(
        self,
        strategy: Strategy,
        settings: Sequence[str] | Mapping[str, object] = (),
        *,
        edge: Train | None = None,
        config_dir: str | PathLike[str] | None = None,
    ) -> None:
        if not isinstance(strategy, Strategy):
            raise InputError(
                "EnergyAware wraps a strategy of flwr.serverapp.strategy, such as FedAvg()"
            )
        if isinstance(settings, str):
            raise InputError("give the settings as a list, such as ['cell.link=lte'], or as a dict")
        if isinstance(settings, Mapping):
            settings = [as_override(key, value) for key, value in settings.items()]
        own_files = None if config_dir is None else Path(config_dir).absolute()
        if own_files:
            find_user_modules(own_files)
        with _as_guest():
            self._setup, self._given = setup_of(list(settings), own_files, edge is not None)
        self.folder = None
        self._strategy = strategy
        self._edge = edge
        self._steps = {name: getattr(strategy, name) for name in _STEPS}
        self._grid: Grid | None = None

    def start(self, *arguments: Any, **keywords: Any) -> Result:
        """Run the wrapped strategy's own `start`, with the same arguments."""
        call = inspect.signature(self._strategy.start).bind(*arguments, **keywords)
        call.apply_defaults()
        given = (
            call.arguments if "evaluate_fn" in call.arguments else call.arguments.get("kwargs", {})
        )
        if given.get("evaluate_fn"):
            given["evaluate_fn"] = self._watched(given["evaluate_fn"])
        rounds = call.arguments.get("num_rounds") or keywords.get("num_rounds") or 1
        with self._running(rounds):
            result: Result = self._strategy.start(*call.args, **call.kwargs)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if self.folder is None:
            raise InputError("EnergyAware must be the outermost strategy, whose start you call")
        self._close_round()
        self._grid = grid
        messages = self._steps["configure_train"](server_round, arrays, config, grid)
        return self._rounds.send(server_round, arrays, messages, self._online())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        arrays, metrics = self._rounds.receive(
            replies, self._online(), lambda kept: self._steps["aggregate_train"](server_round, kept)
        )
        self._recording.measured(TRAINING, metrics)
        self._train_metrics = metrics = MetricRecord() if metrics is None else metrics
        self._add_costs()
        return arrays, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._grid = grid
        messages = self._steps["configure_evaluate"](server_round, arrays, config, grid)
        return self._rounds.send_test(messages, self._online())

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        kept = self._rounds.receive_test(replies, self._online())
        metrics: MetricRecord | None = self._steps["aggregate_evaluate"](server_round, kept)
        self._recording.measured(NODES, metrics)
        self._add_costs()
        return metrics

    def summary(self) -> None:
        self._strategy.summary()

    def _online(self) -> list[int]:
        assert self._grid
        return list(self._grid.get_node_ids())

    def _add_costs(self) -> None:
        """The result holds this very record, so the cost of an evaluation can still be added."""
        if settled := self._rounds.settled:
            record, _ = rows_of(settled)
            self._train_metrics.update({"time_s": record.time_s, "total_j": record.total_j})

    def _close_round(self) -> None:
        with _as_guest():
            self._recording.close_round()

    def _watched(self, evaluate: Callable[..., MetricRecord | None]) -> Callable[..., Any]:
        def watched(*arguments: Any, **keywords: Any) -> MetricRecord | None:
            metrics = evaluate(*arguments, **keywords)
            self._recording.measured(SERVER, metrics)
            return metrics

        return watched

    @contextmanager
    def _running(self, rounds: int) -> Iterator[None]:
        """An error of the app's own reaches its caller as it is, once the rounds are saved."""
        config, raised = self._setup.config, None
        has_handlers = logging.getLogger("mecfl").hasHandlers()
        with nullcontext() if has_handlers else showing_notes(), locked_folder(config) as path:
            self.folder = path
            try:
                with RunFolder(path, "app") as folder, self._pricing(folder, rounds):
                    try:
                        yield
                    except Exception as error:
                        raised = error
                        raise
            except RunError:
                if raised:
                    raise raised from raised.__cause__
                raise
            finally:
                with _as_guest():
                    report_if_wanted(path, config.report)
        console.conclude(path)

    @contextmanager
    def _pricing(self, folder: RunFolder, rounds: int) -> Iterator[None]:
        """Meanwhile the strategy's own `start` calls this object's methods in place of its own."""
        strategy, own = self._strategy, dict(vars(self._strategy))
        with ExitStack() as stack:
            with _as_guest():
                self._rounds = PricedRounds(
                    self._setup, folder, self._open_edge(stack), _weight_key(strategy)
                )
                about = {"strategy": type(strategy).__name__, "warnings": []}
                folder.describe(self._setup.config, about=about)
            self._recording = Recording(
                self._rounds, folder, stack.enter_context(console.progress(rounds))
            )
            vars(strategy).update({name: getattr(self, name) for name in _STEPS})
            try:
                yield
            finally:
                for name in _STEPS:
                    del vars(strategy)[name]
                vars(strategy).update({name: own[name] for name in _STEPS if name in own})
                self._close_round()
            self._recording.finish()
            self._note_unused(folder)

    def _open_edge(self, stack: ExitStack) -> UsersEdge | None:
        config = self._setup.config
        if self._edge is None or type(self._setup.policy) is FedAvg:
            return None
        port = config.server.offload_port if self._given.has("server.offload_port") else 0
        at = Endpoint.for_one_run(config.server.host, port)
        intake = Intake(None, keep=True)
        return UsersEdge(
            self._edge, intake, stack.enter_context(side_channel(intake, at)), at.authority or ""
        )

    def _note_unused(self, folder: RunFolder) -> None:
        wanted, found = self._setup.config.cell, self._rounds.settings().cell
        for name in ("devices", "samples"):
            if self._given.has(f"cell.{name}") and getattr(wanted, name) != getattr(found, name):
                folder.warnings.keep(
                    f"cell.{name} is not used: the app's nodes make it {getattr(found, name)}."
                )
        if (
            self._edge
            and type(self._setup.policy) is not FedAvg
            and self._rounds.nodes.form is None
        ):
            folder.warnings.keep(
                "Nothing was offloaded, since the ClientApp never calls mecfl.offload."
            )


def _weight_key(strategy: Any) -> str:
    """Flower's wrappers, such as those for privacy, hold the strategy that has the key."""
    while not hasattr(strategy, "weighted_by_key") and hasattr(strategy, "strategy"):
        strategy = strategy.strategy
    return getattr(strategy, "weighted_by_key", EXAMPLES)


@contextmanager
def _as_guest() -> Iterator[None]:
    """Flower samples nodes with Python's generator, from which our libraries draw too."""
    state = random.getstate()
    try:
        yield
    finally:
        random.setstate(state)
