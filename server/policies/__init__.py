"""How the band is divided. These names are the public interface for a policy of your own."""

from ...common.cost import Cell
from ...common.terms import Terms
from .base import History, Policy

__all__ = ["Cell", "History", "Policy", "Terms"]
