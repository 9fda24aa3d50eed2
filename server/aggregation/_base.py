"""What every aggregation is given and must answer."""

from abc import abstractmethod
from typing import Annotated, Any

from pydantic import Field

from ...common._array import Array
from ...common._settings.schema import Section

Decay = Annotated[float, Field(ge=0, lt=1)]


class Aggregation(Section):
    """An optimiser on the server. Its fields are its settings: `aggregation.NAME=VALUE`."""

    lr: Annotated[float, Field(gt=0, le=1e6)] = 1.0
    lr_decay: Annotated[float, Field(ge=0, le=1e6)] = 0.0  # round t has lr / (1 + lr_decay t)
    ema: Decay = 0.0  # of the running mean that is tested and saved

    @abstractmethod
    def direction(self, change: Array, state: dict[str, Any]) -> Array:
        """The step of the trainable weights, which the rate then multiplies.

        `change` is the weighted mean of the round's models, minus the global model. `state` starts
        empty, and the checkpoint keeps the numbers and NumPy arrays that are put into it.
        """
