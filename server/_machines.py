"""From the processors and the link that settings name, to the constants of a cell."""

from functools import cache

import numpy as np

from ..common._cost.channel import OnLink
from ..common._cost.devices import quota
from ..common._cost.profile import Profile, constants_of
from ..common._machines.link import read_link
from ..common._machines.processor import MachineProfile, read_profile
from ..common._settings.fields import TAU_RANGE, USUAL_TX_POWER_W
from ..common._settings.resources import DeviceRow
from ..common._settings.schema import Config

_OF_ROW = {"exponent", "idle_w", "round_s"}


class Machines:
    """A run's link, its edge's profile, and those of its devices. Each file is read once."""

    def __init__(self, config: Config) -> None:
        link, edge, edition = config.cell.link, config.edge.hardware, config.catalogue
        self.link = read_link(link, "cell.link", edition) if link else None
        self.edge = read_profile(edge, "edge.hardware", edition) if edge else None
        self._profile = cache(lambda choice: read_profile(choice, "cell.hardware", edition))
        for choice in config.cell.hardware or ():
            self._profile(choice)

    def of(self, row: DeviceRow) -> MachineProfile | None:
        return self._profile(row.hardware) if row.hardware else None

    def resolved(self, config: Config) -> Config:
        """The settings with the values that replace theirs, so that config.yaml is true."""
        changes: dict[str, dict[str, object]] = {}
        if self.link:
            own: dict[str, object] = {"bandwidth_hz": self.link.bandwidth_hz}
            if config.cell.gains == "from_path_loss":
                own |= {
                    "distance_m": (self.link.distance_m,) * 2,
                    "shadowing_db": 0.0,
                    "gain_db": None,
                }
            changes["cell"] = {key: own[key] for key in config.cell.from_link if key in own}
            changes["channel"] = {"outage_snr_db": self.link.outage_snr_db}
            changes["cost"] = {"downlink": True}
        if self.edge:
            changes["edge"] = {"cpu_hz": self.edge.cpu_hz, "power_w": self.edge.train_w}
        sections = {name: getattr(config, name).model_copy(update=v) for name, v in changes.items()}
        return config.model_copy(update=sections)

    def on_link(self, config: Config) -> OnLink | None:
        is_own = "tx_power_w" in config.cell.from_link
        power_w = config.channel.tx_power_w if is_own else USUAL_TX_POWER_W
        return OnLink(self.link, power_w, config.cell.gains) if self.link else None

    def device(self, config: Config, row: DeviceRow, name: str, index: int) -> Profile:
        """What the server assumes of the row's device. Its `samples` are the most that it gets."""
        if machine := self.of(row):
            assert config.cost.sample_bytes, "see Setup.with_sizes"
            sizes = config.train.batch_size, config.cost.sample_bytes
            constants = constants_of(machine, config.cost.step_work, *sizes)
        else:
            assert row.cpu_ghz, "see device_rows"
            work = 1.0 if row.profile or row.exponent else config.cost.work  # those were measured
            cycles_per_byte = (row.cycles_per_byte or config.cost.cycles_per_byte) * work
            constants = {
                "cpu_hz": row.cpu_ghz * 1e9,
                "cycles_per_byte": float(np.clip(cycles_per_byte, *TAU_RANGE)),
                "capacitance": row.capacitance or config.cost.capacitance,
            }
            if row.exponent:
                constants |= row.model_dump(include=_OF_ROW, exclude_none=True)
                constants["min_hz"] = min(row.min_ghz or 0, row.cpu_ghz) * 1e9
        send_w = row.tx_power_w or config.channel.tx_power_w
        if on_link := self.on_link(config):  # only the radiated part of its draw follows the power
            more_w = config.channel.tx_power_w - on_link.tx_power_w
            send_w = float(np.clip(on_link.link.send_w + more_w, 1e-6, 1000))
        profile = Profile(
            name=name,
            index=index,
            budget_j=row.budget_j,
            battery_j=row.battery_j,
            tx_power_w=send_w,
            samples=quota(row),
            **constants,
        )
        share = 1 if row.exponent else config.cell.clock_share
        return profile if share == 1 else profile.at_clock(profile.cpu_hz * share)

    def edge_profile(self, config: Config) -> Profile | None:
        cost, size = config.cost, config.edge_batch_size
        if self.edge is None:
            return None
        assert cost.sample_bytes, "see Setup.with_sizes"
        work = cost.step_work if size == config.train.batch_size else cost.edge_step_work
        constants = constants_of(self.edge, work, size, cost.sample_bytes)
        return Profile(name="edge", budget_j=0, tx_power_w=self.edge.tx_power_w, **constants)
