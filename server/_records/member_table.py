"""members.csv: the constants of each device and of the edge, and what they spent in the run."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from ...common._cost.profile import Profile
from ...common._cost.workload import Workload
from ...common._text.values import as_text
from .._scheduling.members import Member

NAME = "members.csv"
_LINK = (
    "up_bps", "down_bps", "round_trip_s", "send_j_per_bit", "receive_w", "tail_w", "tail_s",
    "receive_j_per_bit",
)  # fmt: skip
_COLUMNS = (
    "device", "role", "first_round", "hardware", "cpu_hz", "min_hz", "exponent", "cycles_per_byte",
    "capacitance", "batch_s", "round_s", "train_w", "idle_w", "link", "send_w", *_LINK,
    "train_j", "send_j", "energy_j", "listen_j", "idle_j", "total_j",
)  # fmt: skip


def encode(members: Mapping[str, Member], workload: Workload, sums: Mapping[str, float]) -> bytes:
    """`sums` are those of the rounds' columns."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    rows = [_device(name, members[name], workload) for name in sorted(members)]
    for row in (*rows, _edge(workload, sums)):
        row["energy_j"] = row["train_j"] + row["send_j"]
        row["total_j"] = row["energy_j"] + row["listen_j"] + row["idle_j"]
        writer.writerow({column: as_text(value) for column, value in row.items()})
    return text.getvalue().encode()


def _device(name: str, member: Member, workload: Workload) -> dict[str, Any]:
    profile, spent, link = member.profile, member.spent, workload.link
    return {
        "device": name,
        "role": "device",
        "first_round": spent.first_round or None,
        **_processor(profile, workload),
        "send_w": profile.tx_power_w,
        **({"link": link.name} | link.model_dump(include=set(_LINK)) if link else {}),
        "train_j": spent.train_j,
        "send_j": spent.send_j,
        "listen_j": spent.receive_j + spent.tail_j,
        "idle_j": spent.idle_j,
    }


def _edge(workload: Workload, sums: Mapping[str, float]) -> dict[str, Any]:
    """Its speed may have been measured since its profile gave one."""
    return {
        "device": "edge",
        "role": "edge",
        "first_round": 1,
        **(_processor(workload.edge, workload) if workload.edge else {}),
        "cpu_hz": workload.edge_cycles_per_byte / workload.edge_s_per_byte,
        "cycles_per_byte": workload.edge_cycles_per_byte,
        "batch_s": workload.edge_s_per_byte * workload.sample_bytes * workload.edge_batch_size,
        "train_w": workload.edge_power_w,
        "train_j": sums["edge_energy_j"],
        "send_j": 0.0,
        "listen_j": 0.0,
        "idle_j": workload.edge_idle_w * sums["time_s"],
    }


def _processor(profile: Profile, workload: Workload) -> dict[str, Any]:
    own = {"cpu_hz", "min_hz", "exponent", "cycles_per_byte", "capacitance", "round_s", "idle_w"}
    batch_cycles = profile.cycles_per_byte * workload.sample_bytes * workload.batch_size
    return profile.model_dump(include=own) | {
        "hardware": profile.hardware,
        "batch_s": batch_cycles / profile.cpu_hz,
        "train_w": profile.train_w,
    }
