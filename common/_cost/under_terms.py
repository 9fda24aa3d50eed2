"""How a device's steps, bits and power change the cell. All equations then take that cell."""

from dataclasses import replace

import numpy as np

from .._array import Array
from .cell import Cell
from .terms import DEVICE_TERMS, Terms

_NOT_WRAPPED = "Set that, or leave the term out, as a wrapped Flower app must"
_MOST_NATS = 700  # e to a higher power is no float


def require_fit(cell: Cell, terms: Terms) -> None:
    """Raises ValueError for steps, bits or a power that this cell cannot take."""
    for name in ("steps", "bits", "power"):
        values, (least, most) = getattr(terms, name), DEVICE_TERMS[name]
        given = values[~np.isnan(values)]
        if ((given < least) | (given > most)).any():
            raise ValueError(f"{name} must be from {least:,} to {most:,}")
        if name != "power" and (given % 1).any():
            raise ValueError(f"{name} must be whole numbers")
    has_steps = cell.step_samples is not None and cell.step_samples.all()
    if not has_steps and _is_given(terms.steps):
        raise ValueError(f"Terms.steps needs train.steps. {_NOT_WRAPPED}")
    known_bits = cell.upload_bytes_by_bits or {}
    if not all(bits in known_bits for bits in set(terms.bits[~np.isnan(terms.bits)].tolist())):
        raise ValueError(f"Terms.bits needs compression=quantize. {_NOT_WRAPPED}")


def under_terms(cell: Cell, terms: Terms) -> Cell:
    """Apply it once, to terms that fit. A device whose term is NaN keeps the run's setting."""
    if _is_given(terms.steps):
        samples = terms.steps * np.minimum(cell.samples, cell.batch_size)
        cell = replace(cell, step_samples=_whole_or(samples, cell.step_samples))
    if _is_given(terms.bits):
        assert cell.upload_bytes_by_bits
        sizes = [cell.upload_bytes_by_bits.get(bits, np.nan) for bits in terms.bits.tolist()]
        cell = replace(cell, upload_bytes=_whole_or(np.array(sizes), cell.upload_bytes))
    if _is_given(terms.power):
        power = np.nan_to_num(terms.power, nan=1)
        saved_w = (1 - power) * np.minimum(cell.radiated_w, cell.tx_power_w)
        cell = replace(
            cell,
            rate_bps=np.where(power < 1, _rate_bps(cell, power), cell.rate_bps),
            full_rate_bps=cell.rate_bps,
            tx_power_w=cell.tx_power_w - saved_w,
        )
    return cell


def _rate_bps(cell: Cell, power: Array) -> Array:
    """band log2(1 + power SNR), where the SNR is the one that gives the rate at full power."""
    nats = np.log(2) * cell.rate_bps / cell.bandwidth_hz
    within = np.minimum(nats, _MOST_NATS)
    return cell.bandwidth_hz / np.log(2) * (np.log1p(power * np.expm1(within)) + (nats - within))


def _is_given(values: Array) -> bool:
    return not np.isnan(values).all()


def _whole_or(given: Array, usual: Array | int | None) -> Array:
    assert usual is not None
    return np.where(np.isnan(given), usual, given).astype(int)
