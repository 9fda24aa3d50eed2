"""Which assumed constants a run's seconds and joules mostly rest on."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from ...common._cost.workload import Workload
from .._scheduling.members import Member

_LEAST_SHARE = 0.1


def assumptions(
    members: Mapping[str, Member], workload: Workload, sums: Mapping[str, float], rounds: int
) -> list[dict[str, Any]]:
    """The one with the largest share of the time or the energy, and all others with a tenth."""
    found: list[dict[str, Any]] = [
        {"constant": constant, "of": of, "share": min(amount / total, 1.0)}
        for of, amounts, total in (
            ("time", _seconds(members, workload, sums, rounds), sums["time_s"]),
            ("energy", _joules(members, workload, sums), sums["total_j"]),
        )
        for constant, amount in amounts.items()
        if amount > 0 and total > 0
    ]
    found.sort(key=lambda one: -one["share"])
    return found[:1] + [one for one in found[1:] if one["share"] >= _LEAST_SHARE]


def _seconds(
    members: Mapping[str, Member], workload: Workload, sums: Mapping[str, float], rounds: int
) -> dict[str, float]:
    """Devices work side by side, so a constant counts for the one that it delays most."""
    parties = [(member.profile, member.spent.full_s) for member in members.values()]
    if workload.edge:
        parties.append((workload.edge, sums["edge_train_s"]))
    slowest_s = max((profile.round_s for profile, _ in parties), default=0)
    seconds: dict[str, float] = {}
    for profile, train_s in parties:
        own = {constant: share * train_s for constant, share in profile.assumed.items()}
        if "round_s" in own and profile.round_s == slowest_s:
            own["round_s"] = rounds * slowest_s
        for constant, value in own.items():
            key = f"{constant} of {profile.hardware}"
            seconds[key] = max(seconds.get(key, 0), value)
    link = workload.link
    if link:
        on_link = {
            "round_trip_s": rounds * link.round_trip_s,
            "down_bps": sums["download_s"],
            "up_bps": max((member.spent.send_s for member in members.values()), default=0),
        }
        seconds |= {f"{key} of {link.name}": on_link.get(key, 0) for key in link.assumed}
    return seconds


def _joules(
    members: Mapping[str, Member], workload: Workload, sums: Mapping[str, float]
) -> Mapping[str, float]:
    joules: Counter[str] = Counter()

    def add(name: str | None, assumed: Any, **parts: float) -> None:
        joules.update({f"{key} of {name}": j for key, j in parts.items() if key in assumed})

    link, edge = workload.link, workload.edge
    for member in members.values():
        profile, spent = member.profile, member.spent
        saved_j = profile.train_w * spent.full_s - spent.train_j  # by running below the full clock
        airtime_j = profile.tx_power_w * spent.send_s
        own = {"train_w": spent.train_j, "idle_w": spent.idle_j, "exponent": saved_j}
        add(profile.hardware, profile.assumed, **own)
        if link:
            add(link.name, link.assumed, send_w=airtime_j, send_j_per_bit=spent.send_j - airtime_j)
            add(link.name, link.assumed, receive_w=spent.receive_j, tail_w=spent.tail_j)
    if edge:
        idle_j = workload.edge_idle_w * sums["time_s"]
        add(edge.hardware, edge.assumed, train_w=sums["edge_energy_j"], idle_w=idle_j)
    return joules


def assumptions_line(summary: Mapping[str, Any], bound: str = "") -> str | None:
    listed = [
        f"{one['constant']} ({bound}{one['share']:.0%} of the {one['of']})"
        for one in summary.get("assumed", ())
    ]
    return f"The assumed constants that weigh most: {', '.join(listed)}." if listed else None
