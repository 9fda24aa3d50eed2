"""How the band is divided. These names are the public interface for a policy of your own."""

from ...common._cost import Cell
from ...common._terms import Terms
from ._base import History, Policy

__all__ = ["Cell", "History", "Policy", "Terms"]
