"""Everything about a run that can be checked before it starts, without torch."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..common._cost.channel import Channel
from ..common._cost.devices import device_rows, named_rows, quota
from ..common._cost.script import Script, read_script
from ..common._cost.workload import Workload
from ..common._data.spec import Window
from ..common._errors import InputError
from ..common._learning.compression import encoded_bytes, with_bits
from ..common._learning.downloads import quantizing
from ..common._learning.privacy.accountant import require_accountant
from ..common._learning.privacy.refusals import check_settings, refusal
from ..common._learning.rule import LocalRule, Shapes, built_rule
from ..common._learning.rule_messages import RuleMessages
from ..common._machines.processor import MachineProfile
from ..common._parts import built
from ..common._settings.fields import validate
from ..common._settings.given import GivenSettings
from ..common._settings.learning import NO_PATH
from ..common._settings.replaced import check_replaced
from ..common._settings.resources import DeviceRow
from ..common._settings.schema import Config
from ._machines import Machines
from ._scheduling.scheduler import Scheduler
from .aggregation import Aggregation
from .policies import Policy
from .selection import Selection

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    config: Config
    policy: Policy
    selection: Selection
    aggregation: Aggregation
    rule: LocalRule
    rows: list[DeviceRow]
    channel: Channel
    machines: Machines
    script: Script
    has_real_devices: bool
    given: GivenSettings = field(default_factory=GivenSettings)
    weight_shapes: Shapes | None = None  # of the trainable tensors; a plan has no model

    @classmethod
    def of(cls, config: Config, command: str = "run") -> Self:
        """For `run`, `plan` or `server`. For a run, data that comes divided sets the devices."""
        policy = built("policy", Policy, ["terms"], config.policy)  # type: ignore[type-abstract]
        selection = built("selection", Selection, ["select"], config.selection)  # type: ignore[type-abstract]
        aggregation = built("aggregation", Aggregation, ["direction", "merge"], config.aggregation)
        rule = built_rule(config.local, config.train)
        if aggregation.combine in ("median", "trimmed_mean") and config.compression.name == "top_k":
            raise InputError(
                f"aggregation.combine={aggregation.combine} does not go with compression=top_k, "
                "whose updates are mostly 0; use compression=quantize"
            )
        if policy.needs_epochs and (config.train.steps or config.privacy.epsilon):
            setting = (
                "train.steps" if config.train.steps else "privacy.epsilon, with its train.steps,"
            )
            raise InputError(
                f"{setting} does not go with the policy {type(policy).__name__.lower()}, which "
                "assumes that offloading saves a device work; add policy=optimal or policy=fedavg"
            )
        if policy.needs_reuse and config.offload.reuse is False:
            raise InputError(
                f"offload.reuse=false does not go with the policy {type(policy).__name__.lower()}, "
                "whose edge trains on the samples that it has kept; leave offload.reuse out"
            )
        _require_data(config, command)
        if config.privacy.epsilon:
            config = _checked_private(config, policy, selection, command)
        machines = Machines(config)
        config = machines.resolved(config)
        is_divided = command == "run" and config.partition.is_given
        rows = _rows_of_owners(config) if is_divided else device_rows(config.cell, config.seed)
        channel = Channel(
            config.channel, config.cell.bandwidth_hz, config.seed, machines.on_link(config)
        )
        reuse = policy.reuses_samples if config.offload.reuse is None else config.offload.reuse
        resolved = {
            "cell": config.cell.model_copy(update={"devices": len(rows)}),
            "offload": config.offload.model_copy(update={"reuse": reuse}),
        }
        config = config.model_copy(update=resolved)
        parts = policy, selection, aggregation, rule
        # A resumed run has the script in its checkpoint, and leaves out rows that it cannot read.
        script = (
            read_script(config.cell.script)
            if config.cell.script and not config.resume
            else Script()
        )
        return cls(
            config, *parts, rows, channel, machines, script, has_real_devices=command == "server"
        )

    def scheduler(self) -> Scheduler:
        config = self.config
        return Scheduler(
            self.policy,
            self.workload,
            self.channel,
            self.selection,
            seed=config.seed,
            reuse=bool(config.offload.reuse),
            slack=config.deadline.slack,
            deadline_s=config.deadline.seconds,
            has_wall_clock=self.has_real_devices,
            steps_follow_gamma=config.train.steps_follow_gamma,
            starts_trained=config.train.init_from is not None,
            script=self.script,
        )

    @property
    def workload(self) -> Workload:
        """This is where learning tells the resource half how large things are."""
        config, cost, train = self.config, self.config.cost, self.config.train
        assert cost.sample_bytes and cost.model_bytes, "see with_sizes"
        statistics, tensors = cost.statistics_bytes or 0, cost.model_tensors or 1
        sizes = cost.model_bytes, statistics, tensors
        shapes = self._shapes((cost.model_bytes - statistics) // 4, tensors)
        extra = RuleMessages(self.rule, shapes, config.compression)
        link, bits = self.machines.link, config.compression.download_bits
        first, later = (
            bits and encoded_bytes(quantizing(bits, is_first=is_first), *sizes)
            for is_first in (True, False)
        )
        edge = self.machines.edge_profile(config)
        edge_cycles_per_byte = edge.cycles_per_byte if edge else cost.cycles_per_byte * cost.work
        is_quantized = config.compression.name == "quantize"
        by_bits = {n: encoded_bytes(with_bits(config.compression, n), *sizes) for n in range(2, 17)}
        workload = Workload(
            sample_bytes=cost.sample_bytes,
            model_bytes=cost.model_bytes,
            upload_bytes=encoded_bytes(config.compression, *sizes) + extra.reply.bytes,
            bits=config.compression.bits if is_quantized else None,
            upload_bytes_by_bits=(
                {n: size + extra.reply.bytes for n, size in by_bits.items()}
                if is_quantized
                else None
            ),
            download_bytes=cost.model_bytes + extra.received.bytes,
            change_bytes=later,
            first_change_bytes=first,
            latency_s=cost.latency_s + (link.round_trip_s if link else 0),
            link=link,
            broadcast=config.cell.broadcast,
            bandwidth_hz=config.cell.bandwidth_hz,
            radiated_w=config.channel.tx_power_w if link else None,
            charges_idle=cost.idle,
            charges_downloads=cost.downlink,
            epochs=train.epochs,
            steps=train.steps,
            batch_size=train.batch_size,
            edge_batch_size=config.edge_batch_size,
            edge_s_per_byte=edge_cycles_per_byte / config.edge.cpu_hz,
            edge_cycles_per_byte=edge_cycles_per_byte,
            edge_power_w=config.edge.power_w,
            edge=edge,
        )
        return workload if self.policy.devices_train else workload.sending_only()

    @property
    def profiles(self) -> list[MachineProfile]:
        """Those that `hardware` names, for the devices and the edge."""
        rows = {row.hardware: row for row in self.rows}.values()
        return list(filter(None, [*map(self.machines.of, rows), self.machines.edge]))

    @property
    def needs_edge_step_work(self) -> bool:
        edge, config = self.machines.edge, self.config
        has_own_batch = config.edge_batch_size != config.train.batch_size
        return has_own_batch and edge is not None and edge.needs_step_work

    @property
    def needs_step_work(self) -> bool:
        return any(profile.needs_step_work for profile in self.profiles)

    def _shapes(self, weights: int, tensors: int) -> Shapes:
        """The model's own shapes, unless the settings state another size or there is no model."""
        if self.weight_shapes and sum(map(math.prod, self.weight_shapes.values())) == weights:
            return self.weight_shapes
        return {str(i): (1,) if i else (max(weights - tensors + 1, 1),) for i in range(tensors)}

    @property
    def quotas(self) -> list[int]:
        """The most samples that each row gets."""
        return list(map(quota, self.rows))

    def with_sizes(self, **sizes: object) -> Self:
        """Fill in the settings of `cost` that the user left open."""
        cost = self.config.cost
        open_ = {name: size for name, size in sizes.items() if getattr(cost, name) is None}
        return replace(
            self, config=self.config.model_copy(update={"cost": cost.model_copy(update=open_)})
        )


def checked_config(settings: dict[str, Any], given: GivenSettings, command: str = "run") -> Config:
    """Composed settings, of which none that the user gave goes unused in silence."""
    config = validate(Config, settings)
    check_replaced(config, Machines(config).resolved(config), given)
    if not given.outdated:
        return config
    keys = ", ".join(f"cost.{name}" for name in given.outdated)
    if command == "plan":
        _log.warning("a plan measures nothing, so it keeps the stored run's %s", keys)
        return config
    _log.warning("measured anew, as the model, data or batch is not the stored run's: %s", keys)
    cost = config.cost.model_copy(update=dict.fromkeys(given.outdated))
    return config.model_copy(update={"cost": cost})


def _require_data(config: Config, command: str) -> None:
    source = config.data
    if source.is_absent and command == "run":
        raise InputError(f"data={source.name} reads your own data, but {NO_PATH}")
    if source.is_absent and config.evaluate.on == "server":
        raise InputError("evaluate.on=server needs a test set; give it as data.path=FILE")
    if command == "server" and config.offload.allow:
        _log.warning("offload.allow is not sent to devices: each takes it from its owner alone")
    splits_groups = command == "run" and config.tests_on_devices and source.split == "group"
    if splits_groups and source.group in (None, config.partition.column):
        raise InputError(
            "with evaluate.on=devices, data.split=group needs data.group, a column that tells "
            "several groups on each device apart"
        )


def _checked_private(config: Config, policy: Policy, selection: Selection, command: str) -> Config:
    """With `privacy.rounds` fixed, so that a resume with more rounds cannot change the noise."""
    source = config.data
    if command == "run":
        require_accountant()
    if policy.devices_train:
        check_settings(config.train, config.local, Window.of(source), selection.needs_loss)
    if (
        command == "server"
        and source.is_absent
        and not (source.described_in or config.train.init_from)
    ):
        raise refusal(
            "a server that asks its devices to describe their data",
            "a description has no noise",
            "Give it data.schema=FILE, train.init_from=RUN or data.path=FILE",
        )
    privacy = config.privacy.model_copy(update={"rounds": config.noised_rounds})
    return config.model_copy(update={"privacy": privacy})


def _rows_of_owners(config: Config) -> list[DeviceRow]:
    from ..common._data.load import training_set
    from ..common._data.partition import device_names

    data = training_set(config.data, hold_out=False, division=config.partition)
    names = device_names(data)
    assert data.owners is not None
    counts = dict(zip(names, np.bincount(data.owners[data.rows]).tolist(), strict=True))
    rows = named_rows(config.cell, config.seed, names)
    if (
        config.data.split == "group" and not config.tests_on_devices
    ):  # those that are held out for the test are no devices
        trained = training_set(config.data, hold_out=True, division=config.partition).owner_names
        kept = {name for name, own in zip(names, data.owner_names, strict=True) if own in trained}
        rows = [row for row in rows if row.name in kept]
    return [row.model_copy(update={"samples": min(quota(row), counts[row.name])}) for row in rows]
