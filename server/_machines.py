"""From the processors and the link that settings name, to the constants of a cell."""

from functools import cache

import numpy as np

from ..common._cost.devices import quota
from ..common._cost.profile import Profile, constants_of
from ..common._machines.link import read_link
from ..common._machines.processor import MachineProfile, read_profile
from ..common._settings.fields import LEAST_HZ, PSI_RANGE, TAU_RANGE
from ..common._settings.resources import DeviceRow
from ..common._settings.schema import Config


class Machines:
    """A run's link, its edge's profile, and those of its devices. Each file is read once."""

    def __init__(self, config: Config) -> None:
        link, edge = config.cell.link, config.edge.hardware
        self.link = read_link(link, "cell.link") if link else None
        self.edge = read_profile(edge, "edge.hardware") if edge else None
        self._profile = cache(lambda choice: read_profile(choice, "cell.hardware"))
        for choice in config.cell.hardware or ():
            self._profile(choice)

    def of(self, row: DeviceRow) -> MachineProfile | None:
        return self._profile(row.hardware) if row.hardware else None

    def resolved(self, config: Config) -> Config:
        """The settings with the values that replace theirs, so that config.yaml is true."""
        changes: dict[str, dict[str, object]] = {}
        if self.link:
            changes["cell"] = {"bandwidth_hz": self.link.bandwidth_hz}
            changes["channel"] = {"outage_snr_db": self.link.outage_snr_db}
            changes["cost"] = {"downlink": True}
        if self.edge:
            changes["edge"] = {"cpu_hz": self.edge.cpu_hz, "power_w": self.edge.train_w}
        sections = {name: getattr(config, name).model_copy(update=v) for name, v in changes.items()}
        return config.model_copy(update=sections)

    def device(self, config: Config, row: DeviceRow, name: str, index: int) -> Profile:
        """What the server assumes of the row's device. Its `samples` are the most that it gets."""
        if machine := self.of(row):
            assert config.cost.sample_bytes, "see Setup.with_sizes"
            sizes = config.train.batch_size, config.cost.sample_bytes
            constants = constants_of(machine, config.cost.step_work, *sizes)
        else:
            assert row.cpu_ghz, "see device_rows"
            work = 1.0 if row.profile else config.cost.work  # a profile's cycles were measured
            cycles_per_byte = (row.cycles_per_byte or config.cost.cycles_per_byte) * work
            constants = {
                "cpu_hz": row.cpu_ghz * 1e9,
                "cycles_per_byte": float(np.clip(cycles_per_byte, *TAU_RANGE)),
                "capacitance": row.capacitance or config.cost.capacitance,
            }
        send_w = self.link.send_w if self.link else row.tx_power_w or config.channel.tx_power_w
        profile = Profile(
            name=name,
            index=index,
            budget_j=row.budget_j,
            battery_j=row.battery_j,
            tx_power_w=send_w,
            samples=quota(row),
            **constants,
        )
        return _capped(profile, config.cell.clock_share)

    def edge_profile(self, config: Config) -> Profile | None:
        cost, size = config.cost, config.edge_batch_size
        if self.edge is None:
            return None
        assert cost.sample_bytes, "see Setup.with_sizes"
        work = cost.step_work if size == config.train.batch_size else cost.edge_step_work
        constants = constants_of(self.edge, work, size, cost.sample_bytes)
        return Profile(name="edge", budget_j=0, tx_power_w=self.edge.tx_power_w, **constants)


def _capped(profile: Profile, share: float) -> Profile:
    """The same processor with a lower full clock, at which a cycle costs what it did before."""
    if share == 1:
        return profile
    cpu_hz = max(profile.cpu_hz * share, LEAST_HZ)
    capacitance = profile.cycle_j(max(cpu_hz, profile.min_hz)) / cpu_hz**2
    changes = {"cpu_hz": cpu_hz, "min_hz": min(profile.min_hz, cpu_hz)}
    return profile.model_copy(
        update=changes | {"capacitance": float(np.clip(capacitance, *PSI_RANGE))}
    )
