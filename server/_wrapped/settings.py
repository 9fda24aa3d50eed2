"""Which of a run's settings apply to somebody's own app, and the setup that follows from them."""

from collections.abc import Sequence
from pathlib import Path

from ...common._errors import InputError
from ...common._settings.compose import compose_with_given
from ...common._settings.fields import NO_BUDGET_J
from ...common._settings.given import GivenSettings
from ...common._settings.stored import applies_to_apps
from .._setup import Setup, checked_config
from ..policies.fedavg import FedAvg
from ..policies.hybrid import Hybrid


def setup_of(
    overrides: Sequence[str], config_dir: Path | None, has_edge: bool
) -> tuple[Setup, GivenSettings]:
    """The default policy is `fedavg`, under which only a budget that the user gives binds."""
    for key in (line.partition("=")[0].lstrip("+~") for line in overrides):
        _require_applies(key)
    has_policy = any(line.startswith("policy=") for line in overrides)
    settings, given = compose_with_given(
        [*([] if has_policy else ["policy=fedavg"]), *overrides], "mecfl", config_dir
    )
    for key in given.written:
        _require_applies(key)
    if given.has("cost.work_follows_model") and not settings["cost"]["work_follows_model"]:
        raise InputError(
            "cost.work_follows_model=false: a wrapped app is charged the work that it does"
        )
    setup = Setup.of(checked_config(settings, given), "plan")
    config, policy = setup.config, setup.policy

    name = f"the policy {type(policy).__name__.lower()}"
    goes_first = isinstance(policy, Hybrid) and policy.opening_passes and not policy.few_weight
    if policy.needs_reuse and not goes_first:
        raise InputError(
            f"{name} must steer the edge's training itself, so it does not go with a wrapped app; "
            "use policy=edge_first"
        )
    if isinstance(policy, Hybrid) and not policy.opening_passes.is_integer():
        raise InputError("policy.opening_passes must be whole, as it counts the calls of edge=")
    if type(policy) is FedAvg:
        if not given.has("cell.budget_j"):
            cell = config.cell.model_copy(update={"budget_j": (NO_BUDGET_J, NO_BUDGET_J)})
            config = config.model_copy(update={"cell": cell})
    elif not has_edge and config.offload.max_exposure != 0:
        raise InputError(
            f"{name} offloads samples, so EnergyAware needs edge=FUNCTION, which trains on them. "
            "To plan with no offloading, add offload.max_exposure=0"
        )
    return Setup.of(config, "plan"), given


def _require_applies(key: str) -> None:
    if not applies_to_apps(key):
        raise InputError(
            f"{key} does not apply to a wrapped Flower app, whose own code sets its data, its "
            "training and its rounds; leave it out. docs/flower.md lists the settings that do"
        )
