"""The server's data and model. They are loaded and checked before a run's folder is touched."""

import hashlib
import io
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from ..common._errors import InputError
from ..common._learning.model_card import ModelCard, newest
from ..common._learning.model_work import relative_work, step_work
from ..common._learning.packed_model import PackedModel, torch_device
from ..common._learning.plain_loop import require_plain_training
from ..common._learning.privacy.private_learner import PrivateLearner
from ..common._learning.seeding import use_one_thread
from ..common._learning.stored import read_state_dict
from ..common._learning.training import Learner
from ..common._machines.link import Link
from ..common._machines.processor import MachineProfile, read_profile, work_ratio
from ..common._settings.fields import StepWork
from ..common._settings.schema import Config
from ..common._text.names import some
from ._data.about_the_test import about_the_test
from ._data.announcement import announce
from ._data.server_data import AskDevices, ServerData, earlier_card, require_same_columns
from ._records import checkpoint
from ._records.summary import read_summary
from ._setup import Setup

_COMPARED_SAMPLES = 256  # by their features; all are compared by their labels
_FIRST_SPEC = {"shape", "dtype", "classes", "columns", "mean", "scale"}
_PROSE = {"description", "sources"}
_LATER_COLUMNS = {"battery_j", "cycles_per_byte", "capacitance", "tx_power_w"}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    setup: Setup
    data: ServerData
    learner: Learner

    @classmethod
    def for_run(cls, setup: Setup, folder: Path, ask: AskDevices | None = None) -> Self:
        """The inputs of a new run, or those of the folder's run, which must not have changed."""
        if not (folder / checkpoint.NAME).exists():
            inputs = cls.load(setup, ask)
            if setup.config.model.target:
                require_plain_training(inputs.learner.model)
            return inputs
        saved, _ = checkpoint.read(folder / checkpoint.NAME)
        inputs = cls._read(setup, ModelCard.read(folder))
        if not inputs.fingerprint.startswith(saved.inputs):  # some hold only its first hash
            raise InputError(
                "cannot resume: the run's cell file, profile, signal log, data or model has "
                "changed since, or this release reads it otherwise. Put it back, or start a new run"
            )
        if saved.model:
            inputs.learner.model.start_from(
                read_state_dict(io.BytesIO(saved.model), checkpoint.NAME)
            )
        elif inputs.learner.model.packing.frozen:
            inputs.learner.model.load_frozen(_saved_frozen(folder, inputs.learner))
        return inputs

    @classmethod
    def load(cls, setup: Setup, ask: AskDevices | None = None) -> Self:
        """With the weights of `train.init_from`, and that run's spec if the data fits it."""
        if (source := setup.config.train.init_from) is None:
            return cls._read(setup, None, ask)
        inputs = None
        if source.is_dir():
            earlier = ModelCard.read(source)
            if setup.config.data.is_absent and not setup.config.data.described_in:
                require_same_columns(earlier, setup.config)
            try:
                inputs = cls._read(setup, earlier_card(earlier, setup.config))
            except InputError as error:
                inputs = cls._read(setup, None, ask)
                _log.warning(
                    "train.init_from: that run's scaling and classes are not used: %s", error
                )
        inputs = inputs or cls._read(setup, None, ask)
        named = f"train.init_from={source}"
        state = run_state_dict(source) if source.is_dir() else read_state_dict(source, named)
        taken, fresh = inputs.learner.model.start_from(state)
        if not taken:
            raise InputError(
                f"{named}: none of its tensors has the name and shape of one of "
                f"this model's, which are {some(fresh)}. Give the same model settings"
            )
        if fresh:
            _log.warning("train.init_from has nothing that fits %s, which start fresh", some(fresh))
        return inputs

    @classmethod
    def _read(cls, setup: Setup, known: ModelCard | None, ask: AskDevices | None = None) -> Self:
        config = setup.config
        use_one_thread()
        where = torch_device(config.edge.torch_device, "edge.torch_device")
        data = ServerData.read(config, setup.has_real_devices, known, ask)
        learner = Learner.of(config.model, config.train, data.spec, config.seed, where)
        tensors = list(
            zip(learner.model.packing.sizes, learner.model.packing.is_trainable, strict=True)
        )
        edge_learner = learner.with_batch_size(config.edge_batch_size)
        needs_work = config.cost.work_follows_model and config.cost.model_work is None
        setup = setup.with_sizes(
            sample_bytes=data.spec.record.itemsize,
            model_bytes=4 * learner.model.packing.size,
            statistics_bytes=4 * sum(size for size, trains in tensors if not trains),
            model_tensors=sum(1 for size, trains in tensors if trains and size),
            model_work=_model_work(config, learner.model) if needs_work else None,
            step_work=_step_work(config, "step_work", learner) if setup.needs_step_work else None,
            edge_step_work=_step_work(config, "edge_step_work", edge_learner)
            if setup.needs_edge_step_work
            else None,
            privacy_work=_privacy_work(setup, learner),
        )
        setup = replace(setup, weight_shapes=learner.model.packing.trainable)
        return cls(setup, data, learner)

    @property
    def config(self) -> Config:
        return self.setup.config

    @cached_property
    def fingerprint(self) -> str:
        """Two hashes: of the cell and the model's layers, then of the samples and signal logs."""
        spec = self.data.spec.model_dump_json(include=_FIRST_SPEC)
        shapes = repr((self.setup.rows, spec, self.learner.model.packing.layout))
        own = (row.model_dump(include=_LATER_COLUMNS, exclude_none=True) for row in self.setup.rows)
        shapes += "".join(map(repr, filter(None, own)))
        shapes += "".join(map(self._constants, [*self.setup.profiles, self.setup.machines.link]))
        shapes += "".join(Path(row.hardware).name for row in self.setup.rows if row.hardware)
        content = hashlib.sha256(repr(list(self.setup.channel.logs.values())).encode())
        for data in (
            part for part in (self.data.test_rows, self.data.training) if part is not None
        ):
            stride = len(data) // min(_COMPARED_SAMPLES, data.block_rows) + 1
            features, _ = data.take(slice(None, None, stride))
            content.update(features.tobytes() + data.y.tobytes())
            if data.allowed is not None:
                content.update(data.allowed.tobytes())
        return hashlib.sha256(shapes.encode()).hexdigest()[:16] + content.hexdigest()[:16]

    def _constants(self, entry: MachineProfile | Link | None) -> str:
        """As checkpoints have always hashed them, with later constants only where those matter."""
        if entry is None:
            return ""
        idle, version = {"threads"}, min(entry.format, 2)
        if isinstance(entry, Link):
            is_placed, version = self.config.cell.gains == "from_path_loss", 1
            idle = {"distance_m"} if not is_placed else set()
            idle |= {"receive_j_per_bit"} if not entry.receive_j_per_bit else set()
        return entry.model_copy(update={"format": version}).model_dump_json(exclude=_PROSE | idle)

    @cached_property
    def about_the_test(self) -> dict[str, Any]:
        return about_the_test(self.config, self.data)

    def announce(self) -> None:
        announce(self.config, self.data, self.setup.quotas, self.about_the_test["test_set"])
        for note in self.learner.notes:
            _log.warning("%s", note)
        self._note_work()

    def _note_work(self) -> None:
        config, rows = self.config, self.setup.rows
        named = {row.profile for row in rows} | {row.hardware for row in rows}
        for profile in sorted(filter(None, {*named, config.edge.hardware}), key=str):
            if not read_profile(profile).suits(self.learner.model.packing.layout):
                _log.warning("%s was measured on another model, so its speed may be wrong", profile)
        has_hardware = [bool(row.hardware) for row in rows]
        if any(has_hardware) and not config.edge.hardware:
            _log.warning("the edge has the paper's constants; edge.hardware=laptop is a real one")
        is_unscaled = config.model.name != "logistic" and not config.cost.work_follows_model
        if is_unscaled and not (all(has_hardware) and config.edge.hardware):
            _log.warning(
                "this model's work is not scaled where no hardware is named, so it is charged the "
                "logistic model's cycles there; cost.work_follows_model=true scales it"
            )


def _model_work(config: Config, model: PackedModel) -> float:
    if config.model.name == "logistic":
        return 1.0
    return relative_work(model.blueprint.copy(), model.spec, model.training_task.outputs)


def _step_work(config: Config, setting: str, learner: Learner) -> StepWork:
    """A stated one holds, but it may be left over from a run with another model or batch."""
    stated = getattr(config.cost, setting)
    if stated is None:
        return step_work(learner)
    with suppress(InputError):  # a model that cannot be counted is a reason to state it
        if step_work(learner) != stated:
            _log.warning(
                "cost.%s is not this model's and batch's; with null it is counted", setting
            )
    return stated


def _privacy_work(setup: Setup, learner: Learner) -> float | None:
    if not (setup.config.privacy.epsilon and setup.policy.devices_train):
        return None
    private = PrivateLearner(learner)
    private.check_model()
    return setup.config.cost.privacy_work or work_ratio(private.step_work(), step_work(learner))


def run_state_dict(folder: Path) -> dict[str, Tensor]:
    """A run's model.pt. A checkpoint of format 1 holds a copy of it."""
    path = newest(folder) / "model.pt"
    if not path.exists() and (folder / checkpoint.NAME).exists():
        return read_state_dict(
            io.BytesIO(checkpoint.read(folder / checkpoint.NAME)[0].model or b""), path
        )
    if read_summary(folder).get("stop_reason") == "running":
        _log.warning("the run in %s has not ended, so its model.pt may be some rounds old", folder)
    return read_state_dict(path, path)


def _saved_frozen(folder: Path, learner: Learner) -> bytes:
    path = folder / checkpoint.FROZEN
    if not path.exists() or path.stat().st_size != len(learner.model.frozen_bytes()):
        raise InputError(f"cannot resume: {path} is missing, or the model now freezes other layers")
    return path.read_bytes()
