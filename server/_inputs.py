"""The server's data and model. They are loaded and checked before a run's folder is touched."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from ..common._data.dataset import Dataset, Spec, some
from ..common._data.load import test_set, training_set
from ..common._data.sanity import note_suspicious
from ..common._errors import InputError
from ..common._learning.training import Learner, torch_device
from ..common._settings.schema import Config
from ._records import checkpoint
from ._records.console import say
from ._setup import Setup

_COMPARED_SAMPLES = 256  # by their features; all are compared by their labels


@dataclass(frozen=True)
class Inputs:
    setup: Setup
    test: Dataset
    training: Dataset | None  # of emulated devices; a server never sees real devices' data
    spec: Spec
    learner: Learner

    @classmethod
    def load(cls, setup: Setup, *, emulated: bool) -> Self:
        config = setup.config
        where = torch_device(config.edge.torch_device, "edge.torch_device")
        test, training = test_set(config.data, hold_out=emulated), None
        spec = test.spec()
        if len(spec.classes) < 2:
            raise InputError(f"{config.data.path} has only the class {some(spec.classes)}")
        if emulated:
            training = training_set(config.data, hold_out=True)
            training = training.aligned(spec, "the training set", "the test set")
        learner = Learner(config.model, config.train, spec, config.seed, where)
        setup = setup.with_sizes(spec.record.itemsize, learner.initial_weights.nbytes)
        return cls(setup, test, training, spec, learner)

    @classmethod
    def for_run(cls, setup: Setup, folder: Path, *, emulated: bool) -> Self:
        """Load the inputs, check that a resumed run's have not changed, and announce them."""
        inputs = cls.load(setup, emulated=emulated)
        inputs._check_against(folder)
        inputs.announce()
        return inputs

    @property
    def config(self) -> Config:
        return self.setup.config

    @cached_property
    def fingerprint(self) -> str:
        """Two hashes: of the cell and the model's layers, then of the samples and signal logs."""
        shapes = repr((self.setup.rows, self.spec.model_dump_json(), self.learner.layout))
        content = hashlib.sha256(repr(self.setup.channel.logs).encode())
        for data in self._data_sets():
            stride = len(data) // min(_COMPARED_SAMPLES, data.block_rows) + 1
            features, _ = data.take(slice(None, None, stride))
            content.update(features.tobytes() + data.y.tobytes())
        return hashlib.sha256(shapes.encode()).hexdigest()[:16] + content.hexdigest()[:16]

    def _check_against(self, folder: Path) -> None:
        """Refuse changed inputs. Some checkpoints hold only the fingerprint's first hash."""
        if (folder / checkpoint.NAME).exists():
            saved, _ = checkpoint.read(folder / checkpoint.NAME)
            if not self.fingerprint.startswith(saved.inputs):
                raise InputError(
                    "cannot resume: the run's cell file, signal log, data or model has changed "
                    "since. Put it back, or start a new run"
                )

    def announce(self) -> None:
        used = ""
        if self.training is not None:
            have, room = len(self.training), sum(self.setup.quotas)
            used = f"{have:,} training and "
            if room < have:
                used = f"{room:,} of {have:,} training samples (cell.samples limits them) and "
        classes = self.spec.classes
        say(f"Data: {used}{len(self.test):,} test samples, in {len(classes)} classes")
        if not self.setup.config.data.is_public:
            note_suspicious(*self._data_sets())

    def _data_sets(self) -> list[Dataset]:
        return [self.test] if self.training is None else [self.test, self.training]
