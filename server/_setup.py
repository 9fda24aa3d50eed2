"""Everything about a run that can be checked before it starts, without torch."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..common._cost.channel import Channel
from ..common._cost.devices import device_rows, named_rows, quota
from ..common._errors import InputError
from ..common._settings.compose import validate
from ..common._settings.schema import Config, DeviceRow
from ..common._settings.targets import import_target
from .policies import Policy


@dataclass(frozen=True)
class Setup:
    config: Config
    policy: Policy
    rows: list[DeviceRow]
    channel: Channel

    @classmethod
    def of(cls, config: Config, *, emulated: bool = True) -> Self:
        """In an emulation, data that comes divided is read here, since it sets the devices."""
        policy = _policy(config.policy)
        is_divided = emulated and config.partition.is_given
        rows = _rows_of_owners(config) if is_divided else device_rows(config.cell, config.seed)
        channel = Channel(config.channel, config.cell.bandwidth_hz, config.seed)
        reuse = policy.reuses_samples if config.offload.reuse is None else config.offload.reuse
        resolved = {
            "cell": config.cell.model_copy(update={"devices": len(rows)}),
            "offload": config.offload.model_copy(update={"reuse": reuse}),
        }
        return cls(config.model_copy(update=resolved), policy, rows, channel)

    @property
    def quotas(self) -> list[int]:
        """The most samples that each row gets."""
        return list(map(quota, self.rows))

    def with_sizes(self, sample_bytes: int, model_bytes: int) -> Self:
        """Fill in the sizes that the user left open."""
        cost = self.config.cost
        sizes = {
            "sample_bytes": cost.sample_bytes or sample_bytes,
            "model_bytes": cost.model_bytes or model_bytes,
        }
        config = self.config.model_copy(update={"cost": cost.model_copy(update=sizes)})
        return replace(self, config=config)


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


def _policy(settings: dict[str, Any]) -> Policy:
    target = str(settings.get("_target_"))
    kind = import_target("policy", target)
    if not (isinstance(kind, type) and issubclass(kind, Policy)) or kind.__abstractmethods__:
        raise InputError(
            f"policy._target_={target}: must be a subclass of mecfl.server.policies.Policy "
            "with a terms method"
        )
    return validate(kind, {k: v for k, v in settings.items() if k != "_target_"}, "policy.")
