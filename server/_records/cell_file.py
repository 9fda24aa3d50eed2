"""cell.csv: the devices that a real run had, as a cell file with which to emulate them."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common._cost.channel import Channel
from ...common._settings.schema import Config
from ...common._text.values import as_text
from .._scheduling.members import Member

NAME = "cell.csv"
_AS_THEY_ARE = ("budget_j", "cycles_per_byte", "capacitance", "exponent", "idle_w", "round_s")


def encode(members: Mapping[str, Member], channel: Channel, config: Config) -> bytes:
    rows = [_row(members[name], channel, config) for name in sorted(members)]
    writer = csv.DictWriter(text := io.StringIO(), rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _row(member: Member, channel: Channel, config: Config) -> dict[str, Any]:
    profile, row_db = member.profile, np.array([member.gain_db], dtype=float)
    if profile.privacy:  # an emulated device adds that work again
        profile = profile.with_more_work(1 / (config.cost.privacy_work or 1))
    gain_db = channel.static_db(row_db).item()
    if profile.link_bps and not channel.is_set(row_db).item():
        gain_db = channel.gain_for(profile.link_bps, profile.tx_power_w)
    return {
        "name": as_text(profile.name),
        "gain_db": float(np.clip(gain_db, -300, 0)),
        "cpu_ghz": profile.cpu_hz / 1e9,
        "min_ghz": profile.min_hz / 1e9,
        **{name: getattr(profile, name) for name in _AS_THEY_ARE},
        "samples": profile.samples + profile.test_samples,
        "battery_j": None if profile.battery_j is None else profile.battery_j + profile.spent_j,
        "tx_power_w": None if config.cell.link else profile.tx_power_w,
    }
