"""Everything about a run that can be checked before it starts, without torch."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from ..common._cost.channel import Channel
from ..common._cost.devices import device_rows, named_rows, quota
from ..common._cost.profile import Workload
from ..common._errors import InputError
from ..common._settings.compose import validate
from ..common._settings.schema import Config, DeviceRow
from ..common._settings.targets import import_target
from .aggregation import Aggregation
from .policies import Policy
from .selection import Selection

Part = TypeVar("Part", Policy, Selection, Aggregation)


@dataclass(frozen=True)
class Setup:
    config: Config
    policy: Policy
    selection: Selection
    aggregation: Aggregation
    rows: list[DeviceRow]
    channel: Channel

    @classmethod
    def of(cls, config: Config, *, emulated: bool = True) -> Self:
        """In an emulation, data that comes divided is read here, since it sets the devices."""
        policy = _part("policy", Policy, config.policy)  # type: ignore[type-abstract]
        selection = _part("selection", Selection, config.selection)  # type: ignore[type-abstract]
        aggregation = _part("aggregation", Aggregation, config.aggregation)  # type: ignore[type-abstract]
        if policy.needs_epochs and config.train.steps:
            raise InputError(
                f"train.steps does not go with the policy {type(policy).__name__.lower()}, which "
                "assumes that offloading saves a device work; add policy=optimal or policy=fedavg"
            )
        if policy.needs_reuse and config.offload.reuse is False:
            raise InputError(
                f"offload.reuse=false does not go with the policy {type(policy).__name__.lower()}, "
                "whose edge trains on the samples that it has kept; leave offload.reuse out"
            )
        is_divided = emulated and config.partition.is_given
        rows = _rows_of_owners(config) if is_divided else device_rows(config.cell, config.seed)
        channel = Channel(config.channel, config.cell.bandwidth_hz, config.seed)
        reuse = policy.reuses_samples if config.offload.reuse is None else config.offload.reuse
        resolved = {
            "cell": config.cell.model_copy(update={"devices": len(rows)}),
            "offload": config.offload.model_copy(update={"reuse": reuse}),
        }
        return cls(
            config.model_copy(update=resolved), policy, selection, aggregation, rows, channel
        )

    @property
    def workload(self) -> Workload:
        workload = Workload.of(self.config)
        return workload if self.policy.devices_train else workload.without_training()

    @property
    def quotas(self) -> list[int]:
        """The most samples that each row gets."""
        return list(map(quota, self.rows))

    def with_sizes(self, **sizes: float | None) -> Self:
        """Fill in the settings of `cost` that the user left open."""
        cost = self.config.cost
        open_ = {name: size for name, size in sizes.items() if getattr(cost, name) is None}
        return replace(
            self, config=self.config.model_copy(update={"cost": cost.model_copy(update=open_)})
        )


def _rows_of_owners(config: Config) -> list[DeviceRow]:
    from ..common._data.load import training_set
    from ..common._data.partition import device_names

    data = training_set(config.data, hold_out=False, division=config.partition)
    names = device_names(data)
    assert data.owners is not None
    counts = dict(zip(names, np.bincount(data.owners).tolist(), strict=True))
    return [
        row.model_copy(update={"samples": min(quota(row), counts[row.name])})
        for row in named_rows(config.cell, config.seed, names)
    ]


def _part(group: str, base: type[Part], settings: dict[str, Any]) -> Part:
    target = str(settings.get("_target_"))
    kind = import_target(group, target)
    if not (isinstance(kind, type) and issubclass(kind, base)) or kind.__abstractmethods__:
        raise InputError(
            f"{group}._target_={target}: must be a subclass of "
            f"{base.__module__.removesuffix('._base')}.{base.__name__} "
            f"with a {min(base.__abstractmethods__)} method"
        )
    return validate(kind, {k: v for k, v in settings.items() if k != "_target_"}, f"{group}.")
