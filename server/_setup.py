"""Everything about a run that can be checked before it starts, without data or torch."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ..common._cost.channel import Channel
from ..common._cost.devices import device_rows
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
    def of(cls, config: Config) -> Self:
        policy = _policy(config.policy)
        rows = device_rows(config.cell, config.seed)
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
        return [row.samples or 0 for row in self.rows]

    def with_sizes(self, sample_bytes: int, model_bytes: int) -> Self:
        """Fill in the sizes that the user left open."""
        cost = self.config.cost
        sizes = {
            "sample_bytes": cost.sample_bytes or sample_bytes,
            "model_bytes": cost.model_bytes or model_bytes,
        }
        config = self.config.model_copy(update={"cost": cost.model_copy(update=sizes)})
        return replace(self, config=config)


def _policy(settings: dict[str, Any]) -> Policy:
    target = str(settings.get("_target_"))
    kind = import_target("policy", target)
    if not (isinstance(kind, type) and issubclass(kind, Policy)) or kind.__abstractmethods__:
        raise InputError(
            f"policy._target_={target}: must be a subclass of mecfl.server.policies.Policy "
            "with a terms method"
        )
    return validate(kind, {k: v for k, v in settings.items() if k != "_target_"}, "policy.")
