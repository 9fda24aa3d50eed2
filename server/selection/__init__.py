"""Who takes part in a round. These names are the public interface for a selection of your own."""

from ...common._cost.cell import Cell
from ..policies import History
from ._base import Selection

__all__ = ["Cell", "History", "Selection"]
