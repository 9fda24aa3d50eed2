"""The last step of a round: the model is tested, and then the round is saved and shown."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

from ..common._errors import DivergedError
from ..common._learning.evaluation import Evaluator
from ._devices.tests import MOST_LOSS
from ._inputs import Inputs
from ._records.checkpoint import State
from ._records.rows import DeviceRecord, RoundRecord
from ._records.run_folder import RunFolder
from ._stopping import may_end_untested, surely_goes_on

Scores = dict[str, Any]

_DIVERGED_AT = 1000  # times the first loss
_FIRST_SAMPLES = 50_000  # are enough to find that
_IN_EACH_ROUND = ("loss", "accuracy", "r2", "mae")


class Tester:
    """In an emulation, the next round goes ahead during a test that cannot end the run."""

    def __init__(
        self, inputs: Inputs, folder: RunFolder, show: Callable[[RoundRecord], None]
    ) -> None:
        self._inputs = inputs
        self._config = config = inputs.config
        self._evaluator = Evaluator(inputs.learner.model, config.train.batch_size)
        self._folder = folder
        self._show = show
        self._may_overlap = not (inputs.setup.has_real_devices or config.pace)
        self._most_loss = MOST_LOSS
        if not config.tests_on_devices:
            self._most_loss = _DIVERGED_AT * max(self._first_loss(), 1)
        self._thread = ThreadPoolExecutor(1, "test")
        self._pending: tuple[RoundRecord, Iterable[DeviceRecord], State, Future[Any]] | None = None
        self._latest: Scores = folder.saved.scores if folder.saved else {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A round that is whole is kept, even if the next one has failed."""
        with self._thread:
            self._save_pending()

    def is_due(self, record: RoundRecord) -> bool:
        config = self._config
        return config.is_tested(record.round) or may_end_untested(record, self._folder, config)

    def test_and_save(
        self,
        record: RoundRecord,
        devices: Iterable[DeviceRecord],
        state: State,
        told: Scores | None,
    ) -> None:
        """`told` are the devices' scores, if they have tested the model."""
        self._save_pending()
        if self._config.tests_on_devices or not self.is_due(record):
            self._save(record, devices, state, told)
        elif self._may_overlap and surely_goes_on(record, self._config):
            self._pending = record, devices, state, self._thread.submit(self._test, state)
        else:
            self._save(record, devices, state, self._test(state))

    def _first_loss(self) -> float:
        test, learner = self._inputs.data.test, self._inputs.learner
        some = test.subset(slice(_FIRST_SAMPLES)) if len(test) > _FIRST_SAMPLES else test
        return self._evaluator.evaluate(learner.model.initial_weights, some)["loss"]

    def _test(self, state: State) -> Scores:
        return self._evaluator.evaluate(state.arrays["weights"], self._inputs.data.test)

    def _save_pending(self) -> None:
        if pending := self._pending:
            self._pending = None
            self._save(*pending[:3], pending[3].result())

    def _save(
        self,
        record: RoundRecord,
        devices: Iterable[DeviceRecord],
        state: State,
        scores: Scores | None,
    ) -> None:
        if scores:
            losses = [own["loss"] for own in scores.get("devices", {"": scores}).values()]
            if not min(losses) < self._most_loss:
                raise DivergedError
            for name in _IN_EACH_ROUND:
                setattr(record, name, scores.get(name))
            self._latest = scores | {"tested_round": record.round}
        state.scores.update(self._latest | state.scores)
        self._folder.add(record, devices, state)
        self._show(record)
