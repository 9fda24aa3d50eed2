"""The settings that only a real device's owner makes. Their defaults are in conf/device.yaml."""

import shlex
from typing import Any, Literal, Self

from flwr.app import Context
from pydantic import Field, field_validator, model_validator

from ..common._settings.compose import compose
from ..common._settings.fields import (
    BatteryJ,
    BudgetJ,
    Choice,
    CpuGhz,
    Section,
    Share,
    Text,
    Threads,
    UserPath,
    validate,
)
from ..common._settings.learning import (
    NO_PATH,
    DataConfig,
    ModelConfig,
    path_implies_own,
    with_offload_allow,
)
from ..common._settings.privacy import OwnPrivacy

NEEDS_JOIN = """a SuperNode of `mecfl server` needs --node-config 'join="NAME.join"'"""
OTHER_SUPERLINK = (
    "this run was started with `flwr run`, which mecfl supports only as a simulation. For real "
    "nodes, run `mecfl server` in place of this SuperLink, and invite them with `mecfl invite`"
)


class OwnOffload(Section):
    max_exposure: Share | None
    allow: Text | None = None


class OwnTraining(Section):
    loss: str | None = None


class Owner(Section):
    join: UserPath | None
    once: bool
    out: UserPath | None = None
    disclose: bool = False
    cpu_ghz: CpuGhz | None
    budget_j: BudgetJ | None
    battery_j: BatteryJ | None = None
    profile: Choice | None
    threads: Threads | None = None
    install: Literal["always", "better"] = "always"
    cpufreq: bool
    reserve: Share | None
    sysfs: UserPath
    offload: OwnOffload
    privacy: OwnPrivacy = Field(default_factory=OwnPrivacy)
    data: DataConfig
    model: ModelConfig
    local: dict[str, Any] = Field(default_factory=dict)
    train: OwnTraining = Field(default_factory=OwnTraining)

    _own_data = field_validator("data", mode="before")(path_implies_own)
    _offload_allow = model_validator(mode="before")(with_offload_allow)

    @model_validator(mode="after")
    def _data_fits(self) -> Self:
        if self.data.is_absent:
            raise ValueError(NO_PATH)
        if self.offload.allow and self.data.is_public:
            raise ValueError("offload.allow marks samples of your own; add data.path=FILE")
        return self

    @model_validator(mode="after")
    def _profile_fits(self) -> Self:
        if self.profile and self.cpu_ghz:
            raise ValueError("cpu_ghz emulates a clock; leave it out with profile=")
        if self.install == "better" and not self.out:
            raise ValueError("install=better needs out=FOLDER, where the device keeps its model")
        if self.cpufreq and not self.profile:
            raise ValueError("cpufreq=true needs profile=, from `mecfl calibrate`")
        return self

    @property
    def hardware(self) -> dict[str, float]:
        """The constants that replace those of the device's row in the server's cell."""
        given = {"cpu_hz": self.cpu_ghz and self.cpu_ghz * 1e9, "budget_j": self.budget_j}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def max_exposure(self) -> float:
        """An owner's own samples stay on the device until the owner says otherwise."""
        if self.offload.max_exposure is None:
            return 1.0 if self.data.is_public or self.offload.allow else 0.0
        return self.offload.max_exposure


def owner_settings(context: Context) -> str | None:
    """The owner's settings as JSON, from the node's own config. An emulated node has no owner."""
    node = context.node_config
    if "owner" in node:  # `mecfl device`
        return str(node["owner"])
    if "join" in node:  # a stock SuperNode
        overrides = [f"join={node['join']}", *shlex.split(str(node.get("overrides", "")))]
        return validate(Owner, compose(overrides, "device")).model_dump_json()
    return None
