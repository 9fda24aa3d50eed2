"""The terms that the server gives a device for a round, and the paper's formulas for its answer.

The device evaluates the formulas. They are here because a policy uses them to predict answers.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._array import Array, divide
from . import equations as cost
from . import processor
from .cell import Cell

PerDevice = Any  # a policy gives a number or an array, and the server makes an array of either
# The fields of `Terms` that each device is sent, with their ranges.
DEVICE_TERMS = {
    "offload_share": (0, 1),
    "upload_share": (0, 1),
    "delta": (0, 1),
    "gamma": (math.ulp(0), 1),
    "others_load_s": (-1e60, 1e60),
    "deadline_s": (math.ulp(0), 1e60),
    "least_delta": (0, 1),
    "steps": (1, 10**6),
    "bits": (2, 16),
    "power": (1e-6, 1),
}


@dataclass(frozen=True)
class EdgeTerms:
    """The edge trains on the samples that it keeps: beside the devices, or after them.

    Attributes:
        samples: How many it trains on, for `train.epochs`. If it holds fewer, it repeats them.
        weight: From 0 to 1. The edge's change, times this, is added to the aggregation's step.
            With None, its model is aggregated in place of the devices'.
        last: If true, it starts when the devices are done, from their aggregated model and with
            this round's samples too. Its model becomes the global one, so it needs no weight.
        rate: A factor on its learning rate, beside the policy's `edge_rate`.
    """

    samples: int
    weight: float | None = None
    last: bool = False
    rate: float = 1.0


@dataclass(frozen=True)
class Terms:
    """What a policy decides. A device's field is one number for all, or an array with one each.

    NaN means "not given". A device with `deadline_s` offloads the least, and runs the slowest,
    that meets it within budget. Any other starts from `delta`, runs at `gamma` or else as fast as
    its budget allows, and then, given `others_load_s`, rebalances delta as the paper does.

    Attributes:
        offload_share: A device's part of the band for its samples. The parts add up to at most 1.
        upload_share: Likewise for its update. With 0 it is left out of the round.
        delta: The part of its samples that it leaves to the edge, from 0 to 1.
        gamma: The part of its full clock at which it trains, above 0 and at most 1.
        others_load_s: The seconds for which the edge trains on the other devices' samples.
        deadline_s: The seconds from the end of the broadcast in which it trains and uploads.
        lower_bound_s: The seconds that no plan can beat. It is recorded, and not sent.
        least_delta: The delta that a device with a deadline offloads in any case.
        edge: With None the edge waits for this round's samples, as in equation 10.
        devices_train: If false, devices only send samples in this round, and no model travels.
        steps: The batches that it trains on, in place of `train.steps`, which must be set.
        bits: Its update's bits for each weight, from 2 to 16. It needs `compression=quantize`.
        power: The part of its full transmit power at which it sends, from 1e-6 to 1. That is only
            modelled: no real radio is set.
    """

    offload_share: PerDevice
    upload_share: PerDevice
    delta: PerDevice = 0.0
    gamma: PerDevice = math.nan
    others_load_s: PerDevice = math.nan
    deadline_s: PerDevice = math.nan
    lower_bound_s: float | None = None
    least_delta: PerDevice = 0.0
    edge: EdgeTerms | None = None
    devices_train: bool = True
    steps: PerDevice = math.nan
    bits: PerDevice = math.nan
    power: PerDevice = math.nan

    def select(self, which: Array) -> Self:
        """The terms of only some devices. Each device's field must be an array."""
        return replace(self, **{name: getattr(self, name)[which] for name in DEVICE_TERMS})


def answer(
    cell: Cell, terms: Terms, steps_follow_gamma: bool = False
) -> tuple[Array, Array, Array]:
    """The samples that each device offloads, its gamma, and the kept samples that it skips."""
    shares = terms.offload_share, terms.upload_share
    has_deadline = ~np.isnan(terms.deadline_s)
    offloaded = gamma = np.zeros(len(cell))
    if not has_deadline.all():
        offloaded, gamma = best_response(cell, terms)
    if has_deadline.any():
        least, slowest = within_battery(cell, *_meet_deadline(cell, terms), *shares)
        offloaded = np.where(has_deadline, least, offloaded)
        gamma = np.where(has_deadline, slowest, gamma)

    skipped = unaffordable(cell, offloaded, *shares)
    if steps_follow_gamma:
        skipped = np.maximum(skipped, np.floor(cost.local_samples(cell, offloaded) * (1 - gamma)))
    return offloaded, gamma, skipped


def _meet_deadline(cell: Cell, terms: Terms) -> tuple[Array, Array]:
    """The least offload and the slowest gamma that meet the deadline within budget.

    Offloading what does not fit takes energy from training, so the count rises until it holds.
    If no count does, the budget and the cap win, and the device is late.
    """
    shares = terms.offload_share, terms.upload_share
    limit = offload_limit(cell, terms.offload_share)
    time_s = np.fmax(terms.deadline_s - cost.upload_s(cell, terms.upload_share), 0)
    asked = np.minimum(np.rint(terms.least_delta * cell.samples), limit)
    is_payable = cost.radio_j(cell, asked, *shares) < cell.budget_j
    asked = np.where(is_payable, asked, np.minimum(asked, cell.held))
    offloaded = fewest = np.maximum(least_offload(cell, *shares), asked)
    while cell.step_samples is None:  # with steps, offloading would save it no work
        cycles = processor.most_cycles(cell, time_s, cost.spare_j(cell, offloaded, *shares))
        needed = np.clip(np.ceil(cell.samples - cycles / cell.cycles_per_sample), 0, limit)
        rises = (needed > offloaded) & (cost.radio_j(cell, needed, *shares) < cell.budget_j)
        if not rises.any():
            break
        offloaded = np.where(rises, needed, offloaded)

    # Where bits cost energy, sending more may only make a late device later.
    if np.any(cell.send_j_per_bit):
        allowed_s = np.maximum(time_s * (1 + 1e-9), _least_train_s(cell, fewest, *shares))
        is_worse = (cell.send_j_per_bit > 0) & (
            _least_train_s(cell, offloaded, *shares) > allowed_s
        )
        offloaded = np.where(is_worse, fewest, offloaded)

    cycles = cost.kept_cycles(cell, offloaded, unaffordable(cell, offloaded, *shares))
    on_time = divide(cycles, cell.cpu_hz * time_s)
    fastest = affordable_gamma(cell, offloaded, *shares) * (1 - 1e-12)  # never round up
    return offloaded, np.where(cycles == 0, 1.0, np.minimum(on_time, fastest))


def _least_train_s(
    cell: Cell, offloaded: Array, offload_share: Array, upload_share: Array
) -> Array:
    gamma = affordable_gamma(cell, offloaded, offload_share, upload_share)
    return cost.train_s(cell, offloaded, gamma)


def best_response(cell: Cell, terms: Terms) -> tuple[Array, Array]:
    """Lines 11 and 12 of Algorithm 1: gamma first, then delta, in whole samples."""
    shares = terms.offload_share, terms.upload_share
    offloaded, gamma = starting_point(cell, terms.delta, terms.gamma, *shares)
    rebalances = ~np.isnan(terms.others_load_s)
    if rebalances.any():
        best = balanced_offload(cell, gamma, *shares, terms.others_load_s, cell.edge_s_per_sample)
        offloaded = np.where(rebalances, np.rint(best), offloaded)
    return within_battery(cell, np.maximum(offloaded, least_offload(cell, *shares)), gamma, *shares)


def within_battery(
    cell: Cell, offloaded: Array, gamma: Array, offload_share: Array, upload_share: Array
) -> tuple[Array, Array]:
    """A policy may pass a budget, but never a battery. The device slows down, or sends less."""
    if np.isinf(cell.battery_j).all():
        return offloaded, gamma
    left = replace(cell, budget_j=np.multiply(cell.battery_j, 1 - 1e-12))
    is_unaffordable = cost.radio_j(cell, offloaded, offload_share, upload_share) >= left.budget_j
    offloaded = np.where(is_unaffordable, np.minimum(offloaded, cell.held), offloaded)
    fastest = affordable_gamma(left, offloaded, offload_share, upload_share)
    # An earlier guess at the offload may have left nothing for training, and so given a gamma of 0.
    return offloaded, np.where(gamma > 0, np.minimum(gamma, fastest), fastest)


def can_upload(cell: Cell, upload_share: Array | float) -> Array:
    """Whether the model's upload leaves any of the budget. If not, the device sits out."""
    left_j = np.minimum(cell.budget_j, np.multiply(cell.battery_j, 1 - 1e-9))
    return cost.upload_j(cell, upload_share) < left_j


def why_no_energy(cell: Cell) -> Array:
    """The status of each device, should it be unable to pay for its upload."""
    return np.where(cell.battery_j <= cell.budget_j, "empty_battery", "no_energy")


def affordable_gamma(
    cell: Cell, offloaded: Array, offload_share: Array, upload_share: Array
) -> Array:
    """Equation 19: the root of (E - radio energy) / (psi (1 - delta) D tau G^2), at most 1.

    The root is of the degree exponent - 1, and so a square root in the paper.
    It is 0 where the radio alone uses the budget up, and otherwise 1 with nothing to train.
    It is never below a real device's lowest clock.
    """
    spare_j = cost.spare_j(cell, offloaded, offload_share, upload_share)
    return processor.fastest_gamma(cell, cost.kept_cycles(cell, offloaded), spare_j)


def least_offload(cell: Cell, offload_share: Array, upload_share: Array | float) -> Array:
    """The samples that must go for the rest to fit the budget at the device's lowest clock.

    It stops at the cap, and wherever sending costs more than training or than is left.
    """
    if not cell.min_hz.any() or cell.step_samples is not None:
        return np.zeros(len(cell))
    each_j = processor.cheapest_j(cell, cell.cycles_per_sample)
    send_j = cell.tx_power_w * divide(cell.sample_airtime_s, offload_share)
    send_j += cost.sample_bits_j(cell)
    spare_j = cell.budget_j - cost.upload_j(cell, upload_share)
    over_j = np.maximum(cell.samples * each_j - spare_j, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        free = np.fmin(np.ceil(over_j / each_j), cell.held)
        paid = np.ceil(np.maximum(over_j - free * each_j, 0) / (each_j - send_j))
        paid = np.where(send_j < each_j, np.fmin(paid, np.ceil(spare_j / send_j) - 1), 0)
    least = np.where((over_j > 0) & (each_j > 0), free + np.maximum(paid, 0), 0)
    return np.minimum(least, offload_limit(cell, offload_share))


def unaffordable(cell: Cell, offloaded: Array, offload_share: Array, upload_share: Array) -> Array:
    """The kept samples that do not fit the budget even at the lowest clock, and are skipped."""
    if not cell.min_hz.any():
        return np.zeros(len(cell))
    spare_j = cost.spare_j(cell, offloaded, offload_share, upload_share)
    each_j = processor.cheapest_j(cell, cell.cycles_per_sample)
    fit = np.floor(divide(spare_j, each_j) * (1 - 1e-12))
    return np.where(cell.min_hz > 0, np.maximum(cost.local_samples(cell, offloaded) - fit, 0), 0)


def starting_point(
    cell: Cell, delta: Array, gamma: Array, offload_share: Array, upload_share: Array
) -> tuple[Array, Array]:
    """The whole samples and the gamma that follow from a given delta, within the cap.

    A device that chooses its own gamma, and cannot pay for that offload, sends nothing.
    """
    offloaded = np.minimum(np.rint(delta * cell.samples), offload_limit(cell, offload_share))
    chooses = np.isnan(gamma)
    is_unaffordable = cost.radio_j(cell, offloaded, offload_share, upload_share) >= cell.budget_j
    offloaded = np.where(chooses & is_unaffordable, np.minimum(offloaded, cell.held), offloaded)
    fastest = affordable_gamma(cell, offloaded, offload_share, upload_share)
    return offloaded, np.where(chooses, fastest, gamma)


def offload_limit(cell: Cell, offload_share: Array) -> Array:
    """The most samples that a device can leave to the edge: without band, those already there."""
    return np.where(offload_share > 0, cell.max_offload, np.minimum(cell.held, cell.max_offload))


def may_offload(cell: Cell, terms: Terms) -> Array:
    """False where the terms leave a device no way, or no reason, to offload anything."""
    is_free = cell.step_samples is None or np.isnan(terms.deadline_s)
    return (offload_limit(cell, terms.offload_share) > 0) & (is_free | (terms.least_delta > 0))


def balanced_offload(
    cell: Cell,
    gamma: Array,
    offload_share: Array,
    upload_share: Array,
    load_s: Array | float,
    own_s_per_sample: float,
) -> Array:
    """Equation 32, in samples: the offload at which local and edge work end together.

        (1 - delta) D tau / (gamma G) + upload  =  offload(delta) + load + delta D tau / G_edge

    `load_s` leaves out the device's own samples, which add `own_s_per_sample` each. To pass the
    whole load instead, set that to 0.
    """
    local_s = divide(cell.cycles_per_sample, gamma * cell.cpu_hz)
    air_s = divide(cell.sample_airtime_s, offload_share)
    with np.errstate(invalid="ignore"):  # no band or no gamma gives NaN, which counts as 0
        lead_s = cell.samples * local_s + cost.upload_s(cell, upload_share) - load_s
        within_held = lead_s / (local_s + own_s_per_sample)
        beyond_held = (lead_s + cell.held * air_s) / (local_s + own_s_per_sample + air_s)
    offloaded = np.nan_to_num(np.fmin(within_held, beyond_held))
    # The equation knows no budget. Sending may take half of it, so that gamma can fit the rest.
    radio_s = (cell.budget_j - cost.bits_j(cell)) / cell.tx_power_w
    spare_s = np.maximum(radio_s - cost.upload_s(cell, upload_share), 0)
    each_s = air_s + cost.sample_bits_j(cell) / cell.tx_power_w
    payable = cell.held + np.floor(spare_s / 2 / each_s)
    return np.clip(offloaded, 0, np.minimum(offload_limit(cell, offload_share), payable))
