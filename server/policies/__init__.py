"""How the band is divided. These names are the public interface for a policy of your own."""

from ...common._cost.cell import Cell
from ...common._cost.terms import EdgeTerms, Terms
from ._base import History, Policy
from ._price import price

__all__ = ["Cell", "EdgeTerms", "History", "Policy", "Terms", "price"]
