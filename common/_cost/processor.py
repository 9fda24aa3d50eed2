"""How a processor's clock buys work for joules. No other module knows this law.

    energy = psi cycles G² (clock / G)^(a - 1) = c cycles clock^(a - 1)

Here a is the cell's `exponent`, and the factor c is psi G^(3 - a). The paper has a = 3, and so
c = psi. With deadline T, upload time u, transmit power p and budget E, a device can train on

    keep(u) = min(G (T - u), ((E - p u) (T - u)^(a - 1) / c)^(1 / a))

cycles. Where a function ignores the lowest clock, its docstring says so.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._array import Array, divide
from .cell import Cell

_TOLERANCE = 1e-6


class Processor(Protocol):
    """A whole `Cell`, or one device's constants."""

    @property
    def capacitance(self) -> Any: ...
    @property
    def cpu_hz(self) -> Any: ...
    @property
    def exponent(self) -> Any: ...


def law(cell: Processor) -> tuple[Array, Array | float]:
    """A cycle costs factor clock^power joules. This gives the factor and the power."""
    exponent = np.asarray(cell.exponent)
    if exponent.size and exponent.min() == exponent.max():  # One number makes for quicker powers.
        common = float(exponent.min())
        return cell.capacitance * cell.cpu_hz ** (3 - common), common - 1
    return cell.capacitance * cell.cpu_hz ** (3 - exponent), exponent - 1


def _power(base: Array, power: Array | float) -> Array:
    """A device gets the same square to the last bit, whatever the other devices' powers are."""
    if np.ndim(power) == 0:
        return base**power
    return np.where(power == 2, base * base, base**power)


def _root(value: Array, degree: Array | float) -> Array:
    """Square and cube roots are more exact than the powers that stand for them."""
    if np.ndim(degree) == 0:
        return np.cbrt(value) if degree == 3 else value ** (1 / degree)
    roots = [np.sqrt(value), np.cbrt(value)]
    return np.select([np.equal(degree, 2), np.equal(degree, 3)], roots, value ** (1 / degree))


def energy_j(cell: Processor, cycles: Array | float, hz: Array) -> Array:
    """What the cycles cost at a clock that the processor can set."""
    factor, power = law(cell)
    return factor * cycles * _power(hz, power)


def cheapest_j(cell: Cell, cycles: Array | float) -> Array:
    """What the cycles cost at the lowest clock."""
    return energy_j(cell, cycles, cell.min_hz)


def at_lowest_clock(cell: Cell, which: Array) -> Cell:
    """The cell in which the devices of a mask can run no faster than their lowest clock."""
    cpu_hz = np.where(which, cell.min_hz, cell.cpu_hz)
    capacitance = cell.capacitance * (cell.cpu_hz / cpu_hz) ** (3 - cell.exponent)
    return replace(cell, cpu_hz=cpu_hz, capacitance=capacitance)


def fastest_gamma(cell: Cell, cycles: Array, spare_j: Array) -> Array:
    """The part of the full clock that the energy pays for, but no less than the lowest clock."""
    _, power = law(cell)
    gamma = _root(np.minimum(divide(spare_j, energy_j(cell, cycles, cell.cpu_hz)), 1), power)
    return np.clip(gamma, cell.min_hz / cell.cpu_hz, 1)


def least_time_s(cell: Cell, cycles: Array, spare_j: Array) -> Array:
    """The time in which the energy and the full clock allow the cycles, with no lowest clock."""
    factor, power = law(cell)
    return np.maximum(cycles / cell.cpu_hz, _root(factor * cycles ** (power + 1) / spare_j, power))


def payable_cycles(cell: Cell, time_s: Array, spare_j: Array) -> Array:
    """The cycles that the energy pays for in that time, if any clock could be set."""
    factor, power = law(cell)
    return _root(spare_j * _power(time_s, power) / factor, power + 1)


def most_cycles(cell: Cell, time_s: Array, spare_j: Array) -> Array:
    """The cycles that fit both the time and the energy, with no lowest clock."""
    return np.minimum(cell.cpu_hz * time_s, payable_cycles(cell, time_s, spare_j))


def best_sending_part(cell: Cell, overload: Array) -> Array:
    """The part of its energy with which a device offloads its excess work with the least band.

    Its work is `overload` times what all its energy pays for. Sending with the part 1 - y^a, it can
    still do y times that. The share is least at (a - 1) y^a - a overload y^(a - 1) + 1 = 0.
    """
    _, power = law(cell)
    y = np.zeros(len(cell))
    for _ in range(8):  # A few steps to the fixed point do, because the share is flat around it.
        y = 1 / _root((power + 1) * overload - power * y, power)
    return 1 - y ** (power + 1)


def longest_upload_s(cell: Cell, cycles: Array, deadline_s: float) -> Array:
    """The largest u for which keep(u) covers the cycles. It is at most 0 if there is none.

    Energy needs (E/p - u) (T - u)^(a - 1) >= c cycles^a / p. Both sides are raised until no power
    is below 1. The left side is then convex in the gap between u and the lesser of E/p and T, so
    Newton's method from above errs on the safe side.
    """
    factor, power = law(cell)
    needed = factor * cycles ** (power + 1) / cell.tx_power_w
    radio_s = cell.budget_j / cell.tx_power_w
    top_s = np.minimum(radio_s, deadline_s)
    least_spare_s = radio_s - top_s
    least_train_s = deadline_s - top_s
    gap_s = np.fmin(_root(needed / least_spare_s, power), needed / _power(least_train_s, power))
    gap_s = np.fmin(_root(needed, power + 1), gap_s)
    spare_power = np.maximum(1 / power, 1)
    train_power = np.maximum(power, 1)
    needed = needed**spare_power
    for _ in range(30):
        spare_s = least_spare_s + gap_s
        train_s = least_train_s + gap_s
        rest = spare_s ** (spare_power - 1) * train_s ** (train_power - 1)
        slope = (spare_power * train_s + train_power * spare_s) * rest
        step = (spare_s * train_s * rest - needed) / (slope + 1e-300)
        gap_s = gap_s - step
        if (step <= _TOLERANCE * gap_s).all():
            break
    return np.minimum(top_s - gap_s, deadline_s - cycles / cell.cpu_hz)


def upload_at_slope(cell: Cell, deadline_s: float, target: Array) -> Array:
    """The u at which -keep'(u) u² = target, or the corner of keep(u) that it jumps over."""
    by_clock = np.sqrt(target / cell.cpu_hz)
    by_energy = _upload_at_energy_slope(cell, deadline_s, target)

    # The clock binds where (T - u) / (E/p - u) < ratio. That is right of the corner if ratio < 1.
    ratio = cell.tx_power_w / (cell.capacitance * cell.cpu_hz**3)
    corner_s = (deadline_s - ratio * (cell.budget_j / cell.tx_power_w)) / (1 - ratio)
    left = np.where(ratio <= 1, by_energy, by_clock)
    right = np.where(ratio <= 1, by_clock, by_energy)
    return np.where(left < corner_s, left, np.fmax(right, corner_s))


def _upload_at_energy_slope(cell: Cell, deadline_s: float, target: Array) -> Array:
    """Where energy binds, -keep'(u) = (q + a - 1) / (a (q c / p)^(1 / a)).

    Here q = (T - u) / (E/p - u). Newton's method runs on the logarithm of the odds u / (top - u),
    in which the equation is close to a line. The top is the lesser of T and E/p.
    """
    factor, power = law(cell)
    exponent = power + 1
    radio_s = cell.budget_j / cell.tx_power_w
    top_s = np.minimum(deadline_s, radio_s)
    goal = exponent * target * _root(factor / cell.tx_power_w, exponent)
    q = deadline_s / radio_s
    odds = np.minimum(np.sqrt(goal * _root(q, exponent) / (q + power)) / top_s, 1)
    for _ in range(60):
        gap_s = top_s / (1 + odds)
        u = odds * gap_s
        train_s = deadline_s - top_s + gap_s
        q = train_s / (radio_s - top_s + gap_s)
        error = np.log(u * u * (q + power) / (_root(q, exponent) * goal))
        slope = (2 + power * u * (q - 1) ** 2 / (exponent * (q + power) * train_s)) / (1 + odds)
        step = np.clip(error / slope, -3, 3)
        odds = np.minimum(odds * np.exp(-step), 1e12)
        if (np.abs(step) / (1 + odds)).max() < _TOLERANCE:
            break
    return top_s * odds / (1 + odds)
