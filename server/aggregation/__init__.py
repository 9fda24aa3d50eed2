"""How updates become the next model. `Aggregation` is the public base for one of your own."""

from ._base import Aggregation

__all__ = ["Aggregation"]
