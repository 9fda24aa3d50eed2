"""Which devices, and how much of their work, a planner can plan for."""

from dataclasses import replace

import numpy as np

from ...common._array import Array, divide
from ...common._cost import equations as cost
from ...common._cost import processor
from ...common._cost.cell import Cell
from ...common._cost.terms import least_offload, unaffordable

_MOST_UPLOAD_LOAD = 0.999  # At 1 the uploads use up every budget, and training never ends.


def upload_load(cell: Cell) -> Array:
    """p 8 W / (R E): the least upload share that each device can pay for."""
    spare_j = np.maximum(cell.budget_j - cost.bits_j(cell), 0)
    return divide(cell.tx_power_w * cell.model_airtime_s, spare_j)


def affordable_together(cell: Cell) -> Array:
    """A mask. If not all can pay for their uploads, those whose uploads cost most sit out."""
    load = upload_load(cell)
    cheapest = np.argsort(load, kind="stable")
    admitted = np.zeros(len(cell), dtype=bool)
    admitted[cheapest[np.cumsum(load[cheapest]) < _MOST_UPLOAD_LOAD]] = True
    return admitted


def plannable(cell: Cell) -> tuple[Cell, Array]:
    """The cell with only the work that can be done, and each device's least offload.

    With `train.steps`, offloading saves no work, so none is planned. A real device's lowest clock
    sets a least offload, and leaves samples untrained at its cap, or if sending them costs more
    than training. It then runs at that clock.
    """
    if cell.step_samples is not None:
        none = np.zeros(len(cell), dtype=int)
        cell = replace(
            cell, samples=cell.step_samples, step_samples=None, max_offload=none, held=none
        )
    whole = np.ones(len(cell))
    least = least_offload(cell, whole, whole)
    cheapest_j = processor.cheapest_j(cell, cell.cycles_per_sample)
    has_no_way_out = (least == cell.max_offload) | (cost.sample_bits_j(cell) >= cheapest_j)
    skipped = np.where(has_no_way_out, unaffordable(cell, least, whole, whole), 0)
    cell = processor.at_lowest_clock(cell, skipped > 0)
    return without_skipped(cell, skipped), least


def without_skipped(cell: Cell, skipped: Array) -> Cell:
    samples = cell.samples - skipped
    max_offload = np.minimum(cell.max_offload, samples.astype(int))
    return replace(cell, samples=samples, max_offload=max_offload)
