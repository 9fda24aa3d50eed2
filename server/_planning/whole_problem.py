"""The planning problem with all its limits at once, for the least energy or the shortest round.

Each device has its own times for both transfers, and no upload starts before the last offload ends.
In the logarithms of those times, the clocks and the samples, all limits are convex but one: that
the kept and the offloaded samples add up. An interior-point method solves it, in time proportional
to the devices. Sending nothing is a local minimum, so with few senders each is also tried silent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...common._array import Array, divide
from ...common._cost import equations as cost
from ...common._cost import processor
from ...common._cost.cell import Cell
from ...common._cost.terms import unaffordable
from .geometric import TOLERANCE, Monomial, minimise

WORTH_REFINING = 1.005  # A quick plan gives way only to one that is better by this factor.

_MARGIN = 1 + 10 * TOLERANCE  # on every limit that a plan promises to keep
FEW_SENDERS = 8  # Among more, it matters little whether any one of them sends.
_VARIABLES = "goal", "window", "kept", "reused", "sent", "clock", "upload", "offload"
_SHARED = 2  # The goal and the window are the same for all devices.


@dataclass(frozen=True)
class Schedule:
    deadline_s: float
    offload_share: Array
    upload_share: Array
    offloaded: Array


@dataclass(frozen=True)
class _Solution:
    goal: float  # seconds or joules
    schedule: Schedule


def transfers_s(cell: Cell, offloaded: Array, offload_share: Array, upload_share: Array) -> float:
    """The round that the offloads, the uploads and the edge need, however fast devices train."""
    upload_s = cost.upload_s(cell, upload_share)
    offload_s = cost.offload_s(cell, offloaded, offload_share)
    edge_s = offloaded.sum() * cell.edge_s_per_sample
    return float(offload_s.max() + max(upload_s.max(), edge_s))


def schedules(cell: Cell, known: Schedule, deadline_s: float | None = None) -> list[Schedule]:
    """Schedules in whole samples, near the least energy for a deadline, or else the shortest round.

    There may be none. A device that skips samples under the `known` schedule keeps its offload,
    runs at its lowest clock, and skips no more than that.
    """
    skipped = unaffordable(cell, known.offloaded, known.offload_share, known.upload_share)
    least = np.where(skipped > 0, known.offloaded, 0)
    cell = replace(
        processor.at_lowest_clock(cell, skipped > 0),
        budget_j=cell.budget_j + processor.cheapest_j(cell, skipped * cell.cycles_per_sample),
        max_offload=np.where(skipped > 0, known.offloaded, cell.max_offload),
    )
    solve = partial(_solve, cell, deadline_s or known.deadline_s, deadline_s is not None)
    if (least == cell.max_offload).all():  # No device has a choice of what to offload.
        only = solve(least, least)
        return [only.schedule] if only else []

    def rounded(solution: _Solution | None) -> list[Schedule]:
        if solution is None:
            return []
        roundings = np.floor(solution.schedule.offloaded + np.array([[0.05], [0.5], [0.95]]))
        if deadline_s is not None:  # The edge's time often has no room to round all of them up.
            roundings = np.vstack([roundings, _rounded_in_sum(solution.schedule.offloaded)])
        distinct = np.unique(np.clip(roundings, least, cell.max_offload), axis=0)
        solutions = [solve(offloaded, offloaded) for offloaded in distinct]
        return [solution.schedule for solution in solutions if solution]

    silent = np.maximum(np.minimum(cell.held, cell.max_offload), least)
    best, most = _with_best_senders(solve, least, silent, cell.max_offload, known)
    found = rounded(best)
    if best and not found:
        found = rounded(solve(least, most, spare_samples=1))
    return found + rounded(solve(least, silent))


def _rounded_in_sum(offloaded: Array) -> Array:
    """Rounds up the largest fractions, as far as the sum allows."""
    whole = np.floor(offloaded + 1e-6)
    whole[np.argsort(whole - offloaded)[: max(int((offloaded - whole).sum()), 0)]] += 1
    return whole


def _with_best_senders(
    solve: Callable[[Array, Array], _Solution | None],
    least: Array,
    silent: Array,
    most: Array,
    known: Schedule,
) -> tuple[_Solution | None, Array]:
    """The best solution in fractions of samples, and the most that devices may offload in it.

    The first samples that a device sends cost the most, so sending nothing is a local minimum.
    """
    best = solve(least, most)
    as_known = np.where(known.offloaded > silent, most, silent)
    if (as_known != most).any():
        other = solve(least, as_known)
        if other and (best is None or other.goal < best.goal):
            best, most = other, as_known
    if best is None:
        return None, most
    senders = np.flatnonzero(best.schedule.offloaded > silent + 0.5)
    if len(senders) > FEW_SENDERS:
        return best, most
    for device in senders[np.argsort((best.schedule.offloaded - silent)[senders])]:
        fewer = np.where(np.arange(len(most)) == device, silent, most)
        other = solve(least, fewer)
        if other and other.goal < best.goal:
            best, most = other, fewer
    return best, most


def _solve(
    cell: Cell,
    round_s: float,
    saves_energy: bool,
    least: Array,
    most: Array,
    spare_samples: int = 0,
) -> _Solution | None:
    """The least energy within `round_s`, or the shortest round, for which that is a first guess.

    A device whose `least` offload is its `most` has no choice in it. The others leave room to send
    `spare_samples` more, for rounding up.
    """
    ones = np.ones(len(cell))

    def variable(name: str, start: Array | float, is_free: Array | bool = True) -> Monomial:
        return Monomial(ones * start, np.outer(ones * is_free, np.equal(_VARIABLES, name)))

    chooses = least < most
    most_reused = np.minimum(cell.held, most)
    most_sent = most - most_reused
    reuses = chooses & (most_reused > 0)
    sends = chooses & (most_sent > 0)
    reused = variable("reused", np.where(reuses, most_reused / 2, most_reused), reuses)
    sent = variable("sent", np.where(sends, most_sent / 4, most_sent), sends)
    kept = variable("kept", cell.samples - reused.factor - sent.factor, chooses)

    first_window_s = max(float(sent.factor @ cell.sample_airtime_s), round_s / 1000)
    window_s = variable("window", first_window_s)
    offload_s = variable("offload", first_window_s / 2)
    upload_s = variable("upload", cell.model_airtime_s.sum())
    scales = cell.min_hz < cell.cpu_hz
    first_hz = np.clip(cell.cycles / round_s, cell.min_hz, cell.cpu_hz)
    hz = variable("clock", first_hz, scales)
    time_s = variable("goal", round_s, not saves_energy)

    cycles = kept * cell.cycles_per_sample
    factor, power = processor.law(cell)
    joules = [
        cycles * hz**power * factor,
        upload_s * cell.tx_power_w,
        offload_s * cell.tx_power_w * (most_sent > 0),
    ]
    if np.any(cell.send_j_per_bit):
        joules.append(sent * cost.sample_bits_j(cell))
    spare_j = cell.budget_j - cost.bits_j(cell)
    of_round = time_s**-1 * _MARGIN
    each_at_most = [
        [cycles / hz * of_round, upload_s * of_round],
        [window_s * of_round, upload_s * of_round],
        [offload_s / window_s],
        [part / spare_j * _MARGIN for part in joules],
        [hz / cell.cpu_hz * scales],
        [hz**-1 * cell.min_hz * scales],
        [reused * divide(reuses, most_reused)],
        [sent * divide(sends, most_sent)],
    ]
    each_at_least = []
    if chooses.any():
        samples = np.where(chooses, cell.samples + spare_samples, cell.samples / 2)
        each_at_least.append([part / samples for part in (kept, reused, sent)])
    upload_share = upload_s**-1 * cell.model_airtime_s
    offload_share = sent / offload_s * cell.sample_airtime_s
    edge_s = [part * cell.edge_s_per_sample for part in (reused, sent)]
    all_at_most = [
        [upload_share],
        [offload_share],
        [part * of_round for part in (window_s / len(cell), *edge_s)],
    ]
    goal = time_s
    if saves_energy:
        goal = variable("goal", sum(part.factor.sum() for part in joules))
        all_at_most.append([part / goal for part in joules])

    logs = minimise(_SHARED, each_at_most, each_at_least, all_at_most)
    if logs is None:
        return None
    offload_shares, upload_shares = offload_share.at(logs), upload_share.at(logs)
    schedule = Schedule(
        float(time_s.at(logs)[0]),
        divide(offload_shares, offload_shares.sum()),
        upload_shares / upload_shares.sum(),
        reused.at(logs) + sent.at(logs) - spare_samples * chooses,
    )
    return _Solution(float(goal.at(logs)[0]), schedule)
