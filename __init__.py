"""Federated learning for devices that are short of energy, on Flower."""

import os

__version__ = "0.1.0"

# Flower reads these when it is imported, and calls home unless they are set.
os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")
# gRPC's core writes to the terminal what our own messages already explain.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
# Ray forks beside the side channel. gRPC would restart its threads in the child, and may abort.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
