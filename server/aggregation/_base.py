"""What every aggregation is given and must answer."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from ...common._array import Array
from ...common._settings.fields import Section
from .median import median
from .trimmed_mean import trimmed_mean

Decay = Annotated[float, Field(ge=0, lt=1)]


class Senders(NamedTuple):
    names: Array
    steps: Array


class Aggregation(Section):
    """How updates become a step. Its fields are its settings: `aggregation.NAME=VALUE`.

    A subclass defines `direction`, `merge` or both. They share `state`, which starts empty. The
    checkpoint keeps the numbers and NumPy arrays that are put into it.

    Attributes:
        lr: The server's rate, a factor on the direction.
        lr_decay: Round t has the rate lr / (1 + lr_decay t).
        ema: Above 0, the model that is tested and saved is a running mean with this decay.
        combine: What `merge` takes of each weight: `mean`, `median` or `trimmed_mean`.
        trim: The share of the updates that `trimmed_mean` cuts from each end.
        needs_senders: A class flag. True gives `merge` the keyword `senders`. For each row of
            `changes`, `senders.names` has the device, and `senders.steps` its number of batches.
    """

    needs_senders: ClassVar[bool] = False

    lr: Annotated[float, Field(gt=0, le=1e6)] = 1.0
    lr_decay: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    ema: Decay = 0.0
    combine: Literal["mean", "median", "trimmed_mean"] = "mean"
    trim: Annotated[float, Field(ge=0, lt=0.5)] = 0.2

    def merge(self, changes: Array, weights: Array, state: dict[str, Any]) -> Array:
        """One change of the trainable weights, from a row of `changes` for each device.

        `weights` are the devices' shares of the samples, and add up to 1. The edge's model joins
        afterwards.
        """
        if self.combine == "median":
            return median(changes)
        if self.combine == "trimmed_mean":
            return trimmed_mean(changes, self.trim)
        return weights @ changes

    def direction(self, change: Array, state: dict[str, Any]) -> Array:
        """The step of the trainable weights, which the rate then multiplies.

        `change` is the merged change of the round's models, the edge's included.
        """
        return change
