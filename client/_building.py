"""Builds a device, emulated or real. Nothing below this asks which it is.

A server can name only built-in parts and data to a real device.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from ..common._cores import cores
from ..common._cost.profile import Profile
from ..common._errors import InputError
from ..common._learning.privacy.accountant import require_accountant
from ..common._learning.privacy.randomness import SecureDraw
from ..common._learning.privacy.refusals import check_settings
from ..common._learning.rule import BUILT_IN_RULES
from ..common._learning.seeding import use_threads
from ..common._parts import add_to_path, imported
from ..common._protocol.join import read_join
from ..common._protocol.messages import BadMessageError, Job, OwnParts, parse
from ..common._settings.learning import BUILT_IN_LOSSES, DataConfig, ModelConfig, TrainConfig
from ..common._settings.privacy import PrivacyConfig
from ._data import DeviceData, SharedData, own_data, private_data
from ._declining import DeclinedError, Reason, declining
from ._device import Device
from ._hardware.machine import Machine, reserve_check
from ._hardware.processors import Calibrated, Modelled
from ._model import DeviceModel
from ._offload.uplink import uplink_to
from ._offloader import Offloader
from ._owner import NEEDS_JOIN, Owner
from ._privacy_budget import Budget
from ._stores import DiskStore, RunStore


@lru_cache(maxsize=1)  # emulated devices in one process share the data and the model
def devices_of(job_json: str, owner_json: str) -> Callable[[str], Device]:
    """Gives the device for each profile that the server assumes. It is real if it has an owner."""
    job = parse(Job, job_json)
    build = _real(job, Owner.model_validate_json(owner_json)) if owner_json else _emulated(job)
    return cache(lambda assumed: build(parse(Profile, assumed)))


def _emulated(job: Job) -> Callable[[Profile], Device]:
    if (emulation := job.emulation) is None:
        raise InputError(NEEDS_JOIN)
    add_to_path(emulation.module_folders)
    privacy = _checked_privacy(job, job.privacy)
    source = emulation.data.model_copy(update={"offload_allow": emulation.offload_allow})
    shared = SharedData(source, job, hold_out=not job.hold_out)
    model = DeviceModel(job, emulation.model, job.train, job.local, privacy, emulation.torch_device)

    def build(assumed: Profile) -> Device:
        model.match_frozen()
        data = shared.of(assumed)
        store = RunStore(data)
        budget = Budget(job, privacy, data, store, lambda seeded: seeded) if privacy else None
        uplink = uplink_to(emulation.host, job.offload_port, emulation.authority)
        return Device(
            assumed,
            model,
            data,
            store,
            processor=Modelled(assumed.with_more_work(model.work_factor), job.pace),
            offloader=Offloader(job, assumed.name, data, store, uplink, max_exposure=1.0),
            budget=budget,
            tells_scores=not privacy,
        )

    return build


def _real(job: Job, owner: Owner) -> Callable[[Profile], Device]:
    assert owner.join
    join = read_join(owner.join)
    if owner.data.is_public and job.public_data is None:
        raise DeclinedError(Reason.NEEDS_DATA)
    with declining(Reason.NOT_PRIVATE):
        privacy = _checked_privacy(job, owner.privacy.within(job.privacy))
    if owner.privacy.budget and not privacy:
        raise DeclinedError(Reason.NEEDS_NOISE)
    with declining(Reason.UNNAMED_PART):
        local, train = _named_parts(job, owner)
    data_of = _owners_data(job, owner, is_private=privacy is not None)
    model = DeviceModel(job, _named_model(job, owner), train, local, privacy)

    def build(assumed: Profile) -> Device:
        model.match_frozen()
        model.require_servers_answers()
        data = data_of(assumed)
        if privacy and job.workload.devices_train:
            with declining(Reason.OTHER_MODEL):
                model.private_learner.check_takes(data.samples)  # a private step raises no error
        store = DiskStore(owner, join, assumed.name, model, data)
        budget = Budget(job, privacy, data, store, _secure_draw, owner.privacy) if privacy else None
        uplink = uplink_to(join.host, join.offload_port or job.offload_port, join.authority or None)
        return Device(
            assumed,
            model,
            data,
            store,
            processor=_owners_processor(owner, assumed, model, data),
            offloader=Offloader(job, assumed.name, data, store, uplink, owner.max_exposure),
            budget=budget,
            tells_scores=owner.disclose and not privacy,
            is_on_reserve=reserve_check(owner),
        )

    return build


def _checked_privacy(job: Job, privacy: PrivacyConfig) -> PrivacyConfig | None:
    if privacy.epsilon is None:
        return None
    require_accountant()
    if job.workload.devices_train:
        check_settings(job.train, job.local, job.spec.window, job.reports_loss)
    return privacy


def _secure_draw(seeded: object) -> SecureDraw:
    """The server knows the seed, so a real device's noise cannot come from it."""
    return SecureDraw()


def _owners_data(job: Job, owner: Owner, is_private: bool) -> Callable[[Profile], DeviceData]:
    if job.public_data and owner.data.is_public:
        source = DataConfig(name=job.public_data, root=owner.data.root)
        return SharedData(source, job, hold_out=False).of
    data = private_data(owner.data, job) if is_private else own_data(owner.data, job)
    return lambda assumed: data


def _owners_processor(
    owner: Owner, assumed: Profile, model: DeviceModel, data: DeviceData
) -> Calibrated | Modelled:
    own_data = () if owner.data.is_public else ("data",)
    profile = assumed.model_copy(
        update=owner.hardware | {"from_owner": (*owner.hardware, *own_data)}
    )
    machine = Machine(owner) if owner.profile else None
    use_threads(owner.threads or (min(machine.calibration.threads, cores()) if machine else 1))
    if machine:
        return Calibrated(machine, profile, model, data.samples)
    return Modelled(profile.with_more_work(model.work_factor), model.job.pace)


def _named_model(job: Job, owner: Owner) -> ModelConfig:
    if job.model.name != "custom":
        return job.model
    if not owner.model.target:
        return ModelConfig(name="custom")
    with declining(Reason.UNNAMED_PART):
        make = imported("model._target_", owner.model.target)
    with declining(Reason.OTHER_ARGUMENTS):
        arguments = _own_parts(job).model.for_device("model", make, owner.model.args)
    return owner.model.model_copy(update={"args": arguments})


def _named_parts(job: Job, owner: Owner) -> tuple[dict[str, Any], TrainConfig]:
    """The local rule's and the training's settings. Only the owner's own names are imported."""
    local, train = job.local, job.train
    if local.get("_target_") not in BUILT_IN_RULES:
        _require_named("local._target_", local.get("_target_"), owner.local.get("_target_"))
        owners = dict(owner.local)
        make = imported("local._target_", target := owners.pop("_target_"))
        with declining(Reason.OTHER_ARGUMENTS):
            local = _own_parts(job).rule.for_device("local", make, owners) | {"_target_": target}
    if train.loss not in BUILT_IN_LOSSES:
        _require_named("train.loss", train.loss, owner.train.loss)
        train = train.model_copy(update={"loss": owner.train.loss})
    return local, train


def _own_parts(job: Job) -> OwnParts:
    if job.own_parts is None:
        raise BadMessageError("the job does not describe its model and its rule")
    return job.own_parts


def _require_named(setting: str, servers: object, owners: str | None) -> None:
    """The two may keep their copies in different modules, so only the last name must agree."""
    name = str(servers).rpartition(".")[2]
    if owners is None or owners in BUILT_IN_RULES or owners.rpartition(".")[2] != name:
        raise InputError(
            f"the run uses {name[:100]!r}, which is a user's own, and a device imports only what "
            f"its owner names: add {setting}=module.NAME"
        )
