"""Federated learning for devices that are short of energy, on Flower."""

import importlib
import os

TYPE_CHECKING = False  # importing `typing` would take longer than all the rest
if TYPE_CHECKING:
    from .client._wrapped.mod import energy_mod
    from .client._wrapped.offloading import offload
    from .common._errors import InputError, RunError
    from .testbed._api import (
        ComparisonResult,
        RunResult,
        compare,
        load,
        plan,
        run,
    )
    from .testbed._energy_aware import EnergyAware

__all__ = [
    "ComparisonResult",
    "EnergyAware",
    "InputError",
    "RunError",
    "RunResult",
    "compare",
    "energy_mod",
    "load",
    "offload",
    "plan",
    "run",
]
__version__ = "0.1.0"
_HOMES = {  # the other names are in .testbed._api
    "EnergyAware": ".testbed._energy_aware",
    "InputError": ".common._errors",
    "RunError": ".common._errors",
    "energy_mod": ".client._wrapped.mod",
    "offload": ".client._wrapped.offloading",
}

# Flower reads these when it is imported, and calls home unless they are set.
os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")
# gRPC's core writes to the terminal what our own messages already explain.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
# Ray forks beside the side channel. gRPC would restart its threads in the child, and may abort.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")


def __getattr__(name: str) -> object:
    """The public names are imported when they are first used, so `import mecfl` is instant."""
    if name not in __all__:
        raise AttributeError(f"module 'mecfl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES.get(name, ".testbed._api"), __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
