"""From a settled round to its rows in rounds.csv and devices.csv."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._cost import equations
from ...common._cost.terms import unaffordable
from ...common._cost.work import COUNTED, NOT_SELECTED, UNHEARD
from .._scheduling.hold_ups import hold_up
from .._scheduling.round import DeviceTest, Roll, Round
from .rows import HELD_UP, SHORT_OF_ENERGY, RoundRecord, Row

_CONSTANTS = ("cpu_hz", "cycles_per_byte", "capacitance", "tx_power_w", "min_hz", "exponent")
_WITHOUT_WORK = {
    **dict.fromkeys(("delta", "offload_share", "upload_share", "time_s", "energy_j"), 0.0),
    **dict.fromkeys(("train_j", "send_j", "listen_j"), 0.0),
    **dict.fromkeys(("sent_bytes", "trained", "processed", "upload_bytes", "download_bytes"), 0),
}


def rows_of(settled: Round) -> tuple[RoundRecord, list[Row]]:
    """The round's row, which still lacks what only learning knows, and the devices' rows."""
    plan = settled.plan
    has_row = (plan.roll.status != NOT_SELECTED) | (settled.unreported_j > 0)
    rows = _members_rows(settled, np.flatnonzero(has_row))
    for at, worked in zip(plan.chosen.tolist(), _work_rows(settled), strict=True):
        rows[at] |= worked
    if settled.test:
        _add_test(rows, settled, settled.test)
    return _round_record(settled, list(rows.values())), [rows[at] for at in sorted(rows)]


def _add_test(rows: dict[int, Row], settled: Round, test: DeviceTest) -> None:
    cost, unselected = test.cost, _members_rows(settled, test.testers)
    for i, at in enumerate(test.testers.tolist()):
        row = rows.setdefault(at, unselected[at] | {"budget_j": test.cell.budget_j.item(i)})
        row["test_s"], row["test_j"] = cost.train_s.item(i), cost.energy_j.item(i)
        row["train_j"] = (row["train_j"] or 0) + row["test_j"]
        row["energy_j"] = (row["energy_j"] or 0) + row["test_j"]
        row["listen_j"] += cost.receive_j.item(i) + cost.tail_j.item(i)
        row["download_bytes"] += test.cell.model_bytes
    for at, row in rows.items():
        row["idle_j"] += cost.idle_j.item(at)


def _members_rows(settled: Round, positions: Array) -> dict[int, Row]:
    """Each device as the round was planned, and how it stands afterwards."""
    roll = settled.plan.roll
    known, after = roll.known[positions], settled.standing[positions]
    exposable = np.maximum(after["exposable"], 1)
    steps = [None if math.isnan(count) else int(count) for count in after["steps"].tolist()]
    columns = {
        "device": roll.cell.names[positions],
        "status": roll.status[positions],
        "note": _why_offline(roll, positions),
        "gain_db": roll.gain_db[positions],
        "rate_bps": roll.cell.rate_bps[positions],
        "budget_j": roll.cell.budget_j[positions],
        "samples": roll.cell.samples[positions],
        **{name: known[name] for name in ("multiplier", *_CONSTANTS)},
        "idle_j": settled.cost.idle_j[positions],
        "unreported_j": settled.unreported_j[positions],
        "exposure": after["exposed"] / exposable,
        "earlier_exposure": after["exposed_before"] / exposable,
        "battery_j": np.maximum(after["battery_j"] - after["standby_j"], 0),
        **{name: after[name] for name in ("epsilon", "noise_multiplier", "sampling_rate")},
        "private_steps": np.array(steps, dtype=object),
    }
    rows = (_WITHOUT_WORK | row | {"round": roll.round} for row in _as_rows(columns))
    return dict(zip(positions.tolist(), rows, strict=True))


def _work_rows(settled: Round) -> list[Row]:
    plan, work, cost = settled.plan, settled.work, settled.cost
    cell, trained, worked = plan.cell, work.trained(plan.cell), work.has_worked
    is_unknown = ~worked & np.array([status in UNHEARD for status in work.status], dtype=bool)
    spent = {
        "time_s": cost.train_s + cost.upload_s,
        "train_j": cost.train_j,
        "send_j": cost.send_j,
        "energy_j": cost.energy_j,
    }
    columns = {
        "status": work.status,
        "note": _notes(settled),
        "offload_share": plan.terms.offload_share,
        "upload_share": plan.terms.upload_share,
        "delta": work.offloaded / cell.samples,
        "gamma": work.gamma,
        "steps": _given_or(plan.terms.steps, plan.workload.steps),
        "bits": _given_or(plan.terms.bits, plan.workload.bits),
        "power": np.nan_to_num(plan.terms.power, nan=1),
        "rate_bps": cell.rate_bps,
        "tx_power_w": cell.tx_power_w,
        "trained": np.minimum(trained, cell.samples),
        "processed": trained * plan.workload.passes,
        "sent_bytes": equations.sent(cell, work.offloaded) * cell.sample_bytes,
        "upload_bytes": worked * (0 if cell.upload_bytes is None else cell.upload_bytes),
        "download_bytes": plan.download_bytes,
        "train_s": np.where(worked, cost.train_s, np.nan),
        "upload_s": np.where(worked, cost.upload_s, np.nan),
        "offload_s": cost.offload_s,
        "listen_j": cost.receive_j + cost.tail_j,
        **{name: np.where(is_unknown, np.nan, values) for name, values in spent.items()},
        "measured_energy_j": np.broadcast_to(work.measured_j, len(cell)),
        "measured_time_s": np.broadcast_to(work.measured_s, len(cell)),
    }
    return _as_rows(columns)


def _given_or(terms: Array, setting: int | None) -> Array:
    return np.array([setting if math.isnan(one) else int(one) for one in terms.tolist()], object)


def _why_offline(roll: Roll, positions: Array) -> Array:
    notes = np.full(len(positions), None)
    for i in np.flatnonzero(roll.status[positions] == "offline").tolist():
        notes[i] = roll.absent.get(roll.cell.names[positions[i]])
    return notes


def _notes(settled: Round) -> Array:
    cell, terms, work = settled.plan.cell, settled.plan.terms, settled.work
    notes = np.array(np.broadcast_to(np.array(work.note), len(cell)))
    if work.skipped.any():
        beyond = unaffordable(cell, work.offloaded, terms.offload_share, terms.upload_share)
        trained = work.trained(cell)
        for i in np.flatnonzero(np.minimum(beyond, work.skipped) > 0).tolist():
            counts = f"{trained[i]:,} of {trained[i] + work.skipped[i]:,} samples"
            notes[i] = notes[i] or f"{SHORT_OF_ENERGY} {counts}; a higher budget_j trains on more"
    if found := hold_up(settled):
        i, without_s = found
        times = f"{settled.cost.time_s:.3g} s, against about {without_s:.3g} s without it"
        has = (
            f"{cell.budget_j[i]:.3g} J to spend, and a rate of {cell.rate_bps[i] / 1e6:.3g} Mbit/s"
        )
        notes[i] = "; ".join(filter(None, [notes[i], f"{HELD_UP} {times}. It had {has}"]))
    return notes


def _as_rows(columns: dict[str, Array]) -> list[Row]:
    """NaN becomes None, which is an empty cell."""
    cells = ([v if v == v else None for v in column.tolist()] for column in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


def _round_record(settled: Round, rows: list[Row]) -> RoundRecord:
    plan, cost, after = settled.plan, settled.cost, settled.standing
    test = settled.test.cost if settled.test else None
    cell, terms, workload = plan.cell, plan.terms, plan.workload
    edge_samples = plan.history.edge_held if terms.edge else cost.edge_samples
    if terms.edge and terms.edge.last:
        edge_samples += int(np.maximum(settled.work.at_edge - cell.held, 0).sum())
    absent = Counter(row["status"] for row in rows if row["status"] not in COUNTED)
    counted = len(rows) - absent.total()
    absent += Counter({NOT_SELECTED: len(after) - len(rows)})
    exposable = max(int(after["exposable"].sum()), 1)
    return RoundRecord(
        round=plan.round,
        devices=counted,
        left_out=", ".join(f"{n} {status}" for status, n in sorted(absent.items())) or None,
        time_s=cost.time_s + (test.time_s if test else 0),
        test_s=test.time_s if test else None,
        download_s=cell.download_s,
        latency_s=cell.latency_s,
        idle_j=float(cost.idle_j.sum()) + (float(test.idle_j.sum()) if test else 0),
        overhead_s=settled.overhead_s,
        deadline_s=plan.deadline_s,
        lower_bound_s=terms.lower_bound_s and cell.lead_s + terms.lower_bound_s,
        edge_cpu_hz=workload.edge_cycles_per_byte / workload.edge_s_per_byte,
        edge_samples=edge_samples,
        edge_processed=cost.edge_samples * workload.epochs,
        edge_start_s=cost.edge_start_s,
        edge_train_s=cost.edge_train_s,
        edge_energy_j=cost.edge_j,
        offloaded=edge_samples / max(int(after["samples"].sum()), 1),
        exposure=int(after["exposed"].sum()) / exposable,
        earlier_exposure=int(after["exposed_before"].sum()) / exposable,
        **_sums(rows),
        **_privacy_totals(after),
    )


def _sums(rows: list[Row]) -> dict[str, Any]:
    spent = [(row["energy_j"], row["budget_j"]) for row in rows if row["energy_j"]]
    unreported_j = sum(row["unreported_j"] or 0 for row in rows)
    return {
        "energy_j": sum(energy_j for energy_j, _ in spent) + unreported_j,
        "budget_j": sum(budget_j for _, budget_j in spent),
        "worst_budget_use": max((used / budget for used, budget in spent), default=0.0),
        "sent_bytes": sum(row["sent_bytes"] for row in rows),
        "upload_bytes": sum(row["upload_bytes"] for row in rows),
        "download_bytes": sum(row["download_bytes"] for row in rows),
        "train_j": sum(row["train_j"] or 0.0 for row in rows) + unreported_j,
        "send_j": sum(row["send_j"] or 0.0 for row in rows),
        "listen_j": sum(row["listen_j"] for row in rows),
    }


def _privacy_totals(known: Array) -> dict[str, Any]:
    is_private = ~np.isnan(known["epsilon"])
    if not is_private.any():
        return {}
    return {
        "epsilon": float(np.nanmax(known["epsilon"])),
        "privacy_delta": float(np.nanmax(known["privacy_delta"])),
        "private_devices": int(is_private.sum()),
        "unspent_devices": int(((known["is_spent"] != 1) & (known["samples"] > 0)).sum()),
    }
