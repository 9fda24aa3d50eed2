"""What `EnergyAware` and `energy_mod` add to the messages of somebody's own Flower app.

train       Offer, and to a known node Profile, Workload, Instruction   only if the policy offloads
any reply   Account
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from .._learning.count import Count
from .._settings.fields import (
    MAX_DEVICES,
    MAX_SAMPLE_BYTES,
    Amount,
    Checked,
    Port,
    Round,
    SampleCount,
    Seed,
    Share,
)
from .messages import Gamma, Secret

KEY = "mecfl"  # of the record in a message's content
EXAMPLES = "num-examples"  # the metric by which Flower's strategies weigh replies

_Size = Annotated[int, Field(ge=0, le=MAX_SAMPLE_BYTES)]


class Offer(Checked):
    """Leave to send samples in one round. It names no host, since only a node's owner may."""

    round: Round
    seed: Seed
    port: Port
    authority: Annotated[str, Field(min_length=1, max_length=10_000)]
    ticket: Secret
    max_exposure: Share | None
    reuse: bool  # the edge keeps what it is sent
    keeps_all: bool  # the node trains on the samples that it offloads too
    # For a node that the server does not know yet: delta and gamma, by its partition-id.
    first: Annotated[list[tuple[Share, Gamma | None]], Field(max_length=MAX_DEVICES)]


class SamplePart(Checked):
    """One value of a sample, such as its picture or its label."""

    key: Annotated[str, Field(max_length=200)] | None  # None in a tuple
    dtype: Literal[
        "bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32", "float64"
    ]
    shape: Annotated[tuple[_Size, ...], Field(max_length=8)]
    kind: Literal["tensor", "array", "number"]


class Form(Checked):
    """What a data set's samples look like, so that the edge can give them back as they were."""

    parts: Annotated[tuple[SamplePart, ...], Field(min_length=1, max_length=32)]

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        size = sum(math.prod(one.shape) * np.dtype(one.dtype).itemsize for one in self.parts)
        if not 0 < size <= MAX_SAMPLE_BYTES:
            raise ValueError(f"a sample must have 1 to {MAX_SAMPLE_BYTES:,} bytes")
        if any(one.kind == "number" and one.shape for one in self.parts):
            raise ValueError("a number has no shape")
        return self

    @property
    def record(self) -> np.dtype[np.void]:
        """One sample as it travels."""
        types = ((np.dtype(one.dtype).newbyteorder("<"), one.shape) for one in self.parts)
        return np.dtype([(str(at), *kind) for at, kind in enumerate(types)])


class OffloadDecision(Checked):
    """What `offload` decided."""

    form: Form
    samples: Annotated[SampleCount, Field(ge=1)]
    max_offload: SampleCount
    exposed_before: SampleCount
    exposed: SampleCount
    offloaded: SampleCount
    skipped: SampleCount
    gamma: Gamma | None  # None leaves it to the server, which knows the node's speed first
    problem: Annotated[str, Field(max_length=600)] | None  # why no sample can leave

    @model_validator(mode="after")
    def _keeps_a_sample(self) -> Self:
        is_within = (
            self.offloaded <= self.max_offload and self.offloaded + self.skipped < self.samples
        )
        if not (is_within and self.offloaded <= self.exposed <= self.samples > self.max_offload):
            raise ValueError("its counts of samples do not fit together")
        return self


class Account(Checked):
    partition: Annotated[int, Field(ge=0, le=10**18)] | None
    count: Count | None  # None if the work was not torch's
    measured_s: Amount
    measured_j: Amount | None
    offload: OffloadDecision | None
