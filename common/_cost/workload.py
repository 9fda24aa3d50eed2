"""The sizes and constants that all devices share, and how their profiles become a cell."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from .._array import Array
from .._machines.link import Link
from .._settings.fields import (
    MAX_MODEL_BYTES,
    MAX_SAMPLE_BYTES,
    Amount,
    BatchSize,
    Bits,
    ByteCount,
    Section,
)
from .cell import Cell
from .processor import fastest_gamma
from .profile import Profile
from .terms import Terms
from .work import Work

_FORWARD = 1 / 3  # of a training step's work, as the backward pass takes twice the forward one
_TEST_SHARE = 0.1  # a device slows down so that a test takes no more of its budget


class Workload(Section):
    """The constants of the cost model that are the same for all devices."""

    sample_bytes: Annotated[int, Field(ge=1, le=2 * MAX_SAMPLE_BYTES)]  # with its label
    model_bytes: Annotated[int, Field(ge=1, le=MAX_MODEL_BYTES)]
    upload_bytes: ByteCount
    bits: Bits | None = None  # of a quantised update
    upload_bytes_by_bits: dict[Bits, ByteCount] | None = None
    download_bytes: ByteCount  # the whole model, and what a local rule receives
    change_bytes: ByteCount | None = None  # of one change, if those replace the model
    first_change_bytes: ByteCount | None = None
    latency_s: Amount = 0.0  # apart from the processors' handling of messages
    link: Link | None = None
    bandwidth_hz: Annotated[float, Field(ge=1e-6, le=1e15)] = 2e7
    radiated_w: Amount | None = None  # with a link, where a radio draws more than that
    charges_idle: bool = True
    charges_downloads: bool = False
    epochs: Annotated[int, Field(ge=1, le=10_000)] = 1
    steps: Annotated[int, Field(ge=0, le=10**6)] | None = None  # 0 if devices do not train
    batch_size: BatchSize = 1
    edge_batch_size: BatchSize = 1
    edge_s_per_byte: Amount
    edge_cycles_per_byte: Amount
    edge_power_w: Amount = 0.0
    edge: Profile | None = None  # if a profile describes it
    # No device is sent this, as the download's time does not bear on its decision.
    broadcast: SkipJsonSchema[bool | None] = Field(None, exclude=True)

    @property
    def edge_idle_w(self) -> float:
        return self.edge.idle_w if self.edge and self.charges_idle else 0.0

    @property
    def devices_train(self) -> bool:
        return self.steps != 0

    @property
    def passes(self) -> int:
        """How often a device processes each sample that `equations.local_samples` counts."""
        return 1 if self.steps else self.epochs

    @property
    def _downlink_ratio(self) -> float | None:
        if self.link:
            return self.link.down_bps / self.link.up_bps
        return 1.0 if self.broadcast is False else None

    def sending_only(self) -> Self:
        """For a round in which devices train nothing, and no model travels."""
        no_model = {"upload_bytes": 0, "download_bytes": 0, "change_bytes": None}
        return self.model_copy(update=no_model | {"steps": 0, "bits": None})

    def downloads(self, last_change: Array, latest_change: int) -> Array | int:
        """The bytes that each device is sent: the changes that it lacks, or the model if less."""
        if not (self.change_bytes and self.first_change_bytes):
            return self.download_bytes
        missed = (latest_change - last_change.astype(int)) * self.change_bytes
        missed += np.where(last_change == 0, self.first_change_bytes - self.change_bytes, 0)
        return self.download_bytes - self.model_bytes + np.minimum(missed, self.model_bytes)

    def cell(
        self,
        names: Array,
        known: Array,
        rate_bps: Array,
        held: Array,
        standby_j: Array | float,
        download_bytes: Array | int = 0,
    ) -> Cell:
        """`known` is a table of the devices with the `PROFILE_COLUMNS`.

        A device counts only its own work against its battery. `standby_j` is what listening and
        idling have taken, which depends on the rounds' length, and so only the server knows.
        """
        samples, steps = known["samples"].astype(int), self.steps
        battery_j = np.where(np.isnan(known["battery_j"]), np.inf, known["battery_j"])
        battery_j = np.maximum(battery_j - standby_j, 0)
        return Cell(
            names=names,
            samples=samples,
            max_offload=known["max_offload"].astype(int),
            held=held,
            rate_bps=rate_bps,
            cpu_hz=known["cpu_hz"],
            min_hz=np.minimum(known["min_hz"], known["cpu_hz"]),
            budget_j=np.minimum(known["budget_j"], battery_j),
            tx_power_w=known["tx_power_w"],
            cycles_per_sample=known["cycles_per_byte"] * (self.sample_bytes * self.passes),
            capacitance=known["capacitance"],
            sample_bytes=self.sample_bytes,
            model_bytes=self.model_bytes,
            edge_s_per_sample=self.edge_s_per_byte * (self.sample_bytes * self.epochs),
            battery_j=battery_j,
            step_samples=None if steps is None else steps * np.minimum(samples, self.batch_size),
            upload_bytes=self.upload_bytes,
            latency_s=self.latency_s,
            broadcast_bytes=download_bytes if self.charges_downloads else 0,
            edge_power_w=self.edge_power_w,
            exponent=known["exponent"],
            send_j_per_bit=self.link.send_j_per_bit if self.link else 0.0,
            downlink_ratio=self._downlink_ratio,
            is_broadcast=bool(self.broadcast),
            batch_size=self.batch_size,
            bandwidth_hz=self.bandwidth_hz,
            radiated_w=known["tx_power_w"] if self.radiated_w is None else self.radiated_w,
            upload_bytes_by_bits=self.upload_bytes_by_bits,
        )

    def with_latency(self, cell: Cell, round_s: Array) -> Cell:
        """A round waits for the slowest of its processors to handle its messages."""
        slowest_s = float(round_s.max(initial=self.edge.round_s if self.edge else 0))
        return replace(cell, latency_s=self.latency_s + slowest_s)

    def as_test(self, cell: Cell, known: Array) -> tuple[Cell, Terms, Work]:
        """A test on the devices, as a short round that `charge` can take.

        Each gets the model, and runs it over its test set. `known` has their `PROFILE_COLUMNS`.
        """
        cell = replace(
            cell,
            samples=(known["test_samples"] + known["check_samples"]).astype(int),
            step_samples=None,
            cycles_per_sample=cell.cycles_per_sample / self.passes * _FORWARD,
            upload_bytes=0,  # a few numbers, like a round's report
            broadcast_bytes=self.model_bytes if self.charges_downloads else 0,
        )
        none, everyone = np.zeros(len(cell), dtype=int), np.ones(len(cell))
        work = Work(np.full(len(cell), "ok"), none, none, test_gamma(cell, known["budget_j"]))
        return cell, Terms(0 * everyone, everyone / max(len(cell), 1)), work


def test_gamma(cell: Cell, budget_j: Array) -> Array:
    gamma = fastest_gamma(cell, cell.cycles, _TEST_SHARE * budget_j)
    return np.where(gamma > 0, gamma, 1)
