"""A device's model and samples for a run. The server can name only built-in models and data."""

import logging
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ..common._array import Array
from ..common._data.align import MismatchError, aligned
from ..common._data.dataset import Dataset
from ..common._data.load import training_set
from ..common._data.partition import by_owner, for_newcomer, partition
from ..common._errors import InputError
from ..common._learning.compression import Codec
from ..common._learning.training import Learner
from ..common._protocol.messages import Assignment, Job, parse
from ..common._settings.schema import DataConfig, ModelConfig
from ._owner import NEEDS_JOIN, Owner

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceInputs:
    job: Job
    owner: Owner | None
    learner: Learner
    codec: Codec
    data: Dataset
    shares: list[Array] | None  # of each row of the cell; None if the data is this device's own
    devices: dict[str, Any] = field(default_factory=dict)  # built from these, by their assignment

    def samples(self, assignment: Assignment) -> Dataset:
        if self.shares is None:
            return self.data
        if assignment.index < len(self.shares):
            return self.data.subset(self.shares[assignment.index])
        share = for_newcomer(
            len(self.data), self.shares, assignment.samples, self.job.seed, assignment.name
        )
        return self.data.subset(share)


@lru_cache(maxsize=1)  # emulated devices in one process share it
def load_inputs(job_json: str, owner_json: str | None) -> DeviceInputs:
    job = parse(Job, job_json)
    owner = Owner.model_validate_json(owner_json) if owner_json else None
    source, model = _sources(job, owner)

    is_own = owner is not None and not owner.data.is_public
    data = _own_data(source, job) if is_own else _shared_data(source, job, hold_out=owner is None)
    quotas = [quota for quota, devices in job.quotas for _ in range(devices)]
    shares = None
    if not is_own:
        shares = (
            by_owner(data, quotas, job.seed)
            if job.partition.is_given
            else partition(data.y, quotas, job.partition, job.seed)
        )

    where = job.emulation.torch_device if owner is None and job.emulation else "cpu"
    learner = Learner(model, job.train, job.spec, job.seed, where)
    if (learner.packing.layout, len(learner.initial_weights)) != (job.layout, job.weights):
        raise InputError(
            f"the device's model ({model.target or model.name}, {len(learner.initial_weights):,} "
            f"weights to train) does not have the layers of the server's ({job.weights:,}); "
            "give both the same model settings"
        )
    codec = Codec(job.compression, learner.packing.sizes, learner.packing.is_trainable)
    return DeviceInputs(job, owner, learner, codec, data, shares)


def _shared_data(source: DataConfig, job: Job, *, hold_out: bool) -> Dataset:
    data = training_set(source, hold_out=hold_out, division=job.partition)
    return aligned(data, job.spec, "the training set", "the server's test set")


def _own_data(source: DataConfig, job: Job) -> Dataset:
    """An error may quote samples. So it is logged here, and the server is told less."""
    mine = f"the device's {source.path.name if source.path else source.name}"
    try:
        return aligned(
            training_set(source, hold_out=False), job.spec, mine, "the server's test set"
        )
    except InputError as error:
        told = "the device cannot read its data, and its own log says why"
        told = error.discreet if isinstance(error, MismatchError) else told
        if told != str(error):
            _log.warning("%s", error)
        raise InputError(told) from None


def _sources(job: Job, owner: Owner | None) -> tuple[DataConfig, ModelConfig]:
    if owner is None:
        if job.emulation is None:
            raise InputError(NEEDS_JOIN)
        return job.emulation.data, job.emulation.model

    model = job.model
    if model.name == "custom":
        model = owner.model if owner.model.target else ModelConfig(name="custom")
    if not owner.data.is_public:
        return owner.data, model
    if job.public_data is None:
        raise InputError(
            "the server tests on data of its own, so the device needs its own too: "
            "add data.path=FILE"
        )
    return DataConfig(name=job.public_data, root=owner.data.root), model
