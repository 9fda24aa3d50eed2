"""The run folder of a wrapped app. Its scores are whatever the app itself measures."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from flwr.app import MetricRecord

from ...common._errors import RunError
from ...common._text.names import some
from .._records.console import why_idle
from .._records.rows import RoundRecord
from .._records.run_folder import RunFolder
from .replies import LOSS, named, numbers_in
from .rounds import PricedRounds

# Where a round's scores come from. Of those that the app has, the first holds.
SERVER = "that of the app's evaluate_fn"
NODES = "that of the nodes' own evaluation, as the strategy aggregates it"
TRAINING = "none, so the scores are the strategy's training metrics"


class Recording:
    def __init__(
        self, rounds: PricedRounds, folder: RunFolder, show: Callable[[RoundRecord], None]
    ) -> None:
        self._rounds = rounds
        self._folder = folder
        self._show = show
        self._metrics: dict[str, dict[str, float]] = {}  # of the open round, by their source
        self._source: str | None = None
        self._scores: dict[str, Any] = {}
        self._unknown_work = defaultdict[str, set[str]](set)

    def measured(self, source: str, metrics: MetricRecord | None) -> None:
        if metrics and self._rounds.settled:
            self._metrics[source] = numbers_in([metrics])

    def close_round(self) -> None:
        if self._rounds.settled is None:
            return
        for kind, names in self._rounds.unknown_work.items():
            self._unknown_work[kind] |= names
        record, rows, state = self._rounds.close()
        # One column must not mix scores of two kinds, so the best source so far is kept to.
        have = {*self._metrics, self._source}
        self._source = next((one for one in (SERVER, NODES, TRAINING) if one in have), None)
        if metrics := self._metrics.get(self._source or ""):
            for name, value in _scores_in(metrics).items():
                setattr(record, name, value)
            self._scores = {
                "metrics": metrics,
                "tested_round": record.round,
                "test_set": self._source,
            }
            self._scores["task"] = "classification" if record.r2 is None else "regression"
        self._metrics = {}
        state.scores.update(self._scores)
        if record.round == 1:
            self._folder.describe(self._rounds.settings())
        self._folder.add(record, rows, state)
        self._show(record)

    def finish(self) -> None:
        folder, rounds = self._folder, self._folder.rounds
        if not rounds:
            raise RunError(
                "the strategy's start never called configure_train and aggregate_train, so nothing "
                "was priced"
            )
        config = self._rounds.settings()
        folder.describe(config.model_copy(update={"rounds": len(rounds)}))
        cause = "it was not done with torch"
        if self._rounds.without_mod:
            cause = "the ClientApp lacks mods=[mecfl.energy_mod]"
        for kind, names in self._unknown_work.items():
            if names:
                folder.warnings.keep(
                    f"The {kind} of {some(sorted(names))} is unknown, because {cause}. The seconds "
                    "and joules leave it out, so the true ones are higher."
                )
        if not any(record.devices or record.edge_processed for record in rounds):
            raise RunError(f"nobody trained, so the run has no model. {why_idle(rounds[-1])}")
        folder.stop_reason = "rounds"


def _scores_in(metrics: Mapping[str, float]) -> dict[str, float | None]:
    accuracy = named(metrics, "accuracy", "acc")
    if accuracy is not None and accuracy > 1:  # in percent
        accuracy /= 100
    r2, mae = named(metrics, "r2"), named(metrics, "mae")
    return {"loss": named(metrics, *LOSS), "accuracy": accuracy, "r2": r2, "mae": mae}
