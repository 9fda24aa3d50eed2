"""A device's model and samples for a run. A server can name only built-in parts and data."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ..common._errors import InputError
from ..common._learning.compression import Codec
from ..common._learning.downloads import ChangeCodec
from ..common._learning.evaluation import Evaluator
from ..common._learning.model_work import step_work
from ..common._learning.privacy.accountant import require_accountant
from ..common._learning.privacy.private_learner import PrivateLearner
from ..common._learning.privacy.refusals import check_settings
from ..common._learning.rule import BUILT_IN_RULES, LocalRule, built_rule
from ..common._learning.rule_messages import RuleMessages
from ..common._learning.seeding import use_one_thread
from ..common._learning.training import Learner
from ..common._machines.processor import work_ratio
from ..common._protocol.messages import Job, parse
from ..common._settings.learning import BUILT_IN_LOSSES, DataConfig, ModelConfig, TrainConfig
from ..common._settings.privacy import PrivacyConfig
from ._data import OwnData, PrivateData, SharedData
from ._declining import DeclinedError, Reason, declining
from ._owner import NEEDS_JOIN, Owner


@dataclass(frozen=True)
class DeviceInputs:
    job: Job
    owner: Owner | None
    model: ModelConfig  # a user's is as the owner names it
    learner: Learner
    private_learner: PrivateLearner
    evaluator: Evaluator
    codec: Codec
    change_codec: ChangeCodec | None
    rule: LocalRule
    rule_messages: RuleMessages
    data: OwnData | PrivateData | SharedData
    privacy: PrivacyConfig | None  # if the server or the owner wants noise
    work_factor: float  # of its steps, over plain ones
    devices: dict[str, Any] = field(default_factory=dict)  # built from these


@lru_cache(maxsize=1)  # emulated devices in one process share it
def load_inputs(job_json: str, owner_json: str | None) -> DeviceInputs:
    job = parse(Job, job_json)
    owner = Owner.model_validate_json(owner_json) if owner_json else None
    source, model = _sources(job, owner)
    with declining(Reason.NOT_PRIVATE):
        privacy = _privacy(job, owner)
    with declining(Reason.UNNAMED_PART):
        local, train = _parts(job, owner)

    data: OwnData | PrivateData | SharedData
    if owner is None or owner.data.is_public:
        data = SharedData(source, job, is_emulated=owner is None)
    else:
        data = PrivateData(source, job) if privacy else OwnData(source, job)

    use_one_thread()
    where = job.emulation.torch_device if owner is None and job.emulation else "cpu"
    is_unnamed = model.name == "custom" and not model.target
    with declining(Reason.UNNAMED_PART if is_unnamed else Reason.OTHER_MODEL):
        learner = Learner.of(model, train, job.spec, job.seed, where)
    packing, weights = learner.model.packing, len(learner.model.initial_weights)
    if (packing.layout, weights) != (job.layout, job.weights):
        raise DeclinedError(
            Reason.OTHER_MODEL,
            f"the device's model ({model.target or model.name}, {weights:,} "
            f"weights to train) does not have the layers of the server's ({job.weights:,}); "
            "give both the same model settings",
        )
    codec = Codec(job.compression, packing.sizes, packing.is_trainable)
    bits = job.compression.download_bits
    change_codec = ChangeCodec(bits, packing.sizes, packing.is_trainable) if bits else None
    rule = built_rule(local, train)
    rule_messages = RuleMessages(rule, packing.trainable, job.compression)
    private, evaluator = PrivateLearner(learner), Evaluator(learner.model, train.batch_size)
    factor = 1.0
    if privacy and job.workload.devices_train:
        with declining(Reason.NOT_PRIVATE):
            private.check_model()
        factor = job.privacy_work or work_ratio(private.step_work(), step_work(learner))
    return DeviceInputs(
        job,
        owner,
        model,
        learner,
        private,
        evaluator,
        codec,
        change_codec,
        rule,
        rule_messages,
        data,
        privacy,
        factor,
    )


def _privacy(job: Job, owner: Owner | None) -> PrivacyConfig | None:
    privacy = owner.privacy.within(job.privacy) if owner else job.privacy
    if privacy.epsilon is None:
        if owner and owner.privacy.budget:
            raise DeclinedError(Reason.NEEDS_NOISE)
        return None
    require_accountant()
    if job.workload.devices_train:
        check_settings(job.train, job.local, job.spec.window, job.reports_loss)
    return privacy


def _sources(job: Job, owner: Owner | None) -> tuple[DataConfig, ModelConfig]:
    if owner is None:
        if job.emulation is None:
            raise InputError(NEEDS_JOIN)
        data = job.emulation.data.model_copy(update={"offload_allow": job.emulation.offload_allow})
        return data, job.emulation.model

    model = job.model
    if model.name == "custom":
        model = owner.model if owner.model.target else ModelConfig(name="custom")
    if not owner.data.is_public:
        return owner.data, model
    if job.public_data is None:
        raise DeclinedError(Reason.NEEDS_DATA)
    return DataConfig(name=job.public_data, root=owner.data.root), model


def _parts(job: Job, owner: Owner | None) -> tuple[dict[str, Any], TrainConfig]:
    """The local rule's and the training's settings. Only the owner's own names are imported."""
    local, train = job.local, job.train
    if owner is None:
        return local, train
    if local.get("_target_") not in BUILT_IN_RULES:
        _require_named("local._target_", local.get("_target_"), owner.local.get("_target_"))
        local = local | {"_target_": owner.local["_target_"]}
        if differing := [key for key, value in owner.local.items() if local.get(key) != value]:
            raise InputError(f"give local.{differing[0]} the same value as on the server")
    if train.loss not in BUILT_IN_LOSSES:
        _require_named("train.loss", train.loss, owner.train.loss)
        train = train.model_copy(update={"loss": owner.train.loss})
    return local, train


def _require_named(setting: str, servers: object, owners: str | None) -> None:
    """The two may keep their copies in different modules, so only the last name must agree."""
    name = str(servers).rpartition(".")[2]
    if owners is None or owners in BUILT_IN_RULES or owners.rpartition(".")[2] != name:
        raise InputError(
            f"the run uses {name[:100]!r}, which is a user's own, and a device imports only what "
            f"its owner names: add {setting}=module.NAME"
        )
