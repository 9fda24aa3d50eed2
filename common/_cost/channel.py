"""The radio channel: each device's gain in a round, and the rate that follows from it."""

import logging
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._array import Array
from .._machines.link import Link
from .._seeds import generator
from .._settings.resources import ChannelConfig, Gains
from .._text.names import some
from .signal_logs import read_logs

_log = logging.getLogger(__name__)


def path_loss_db(distance_m: float) -> float:
    """The 3GPP macro-cell model: 128.1 + 37.6 log10(km)."""
    return 128.1 + 37.6 * math.log10(distance_m / 1000)


@dataclass(frozen=True)
class OnLink:
    """How a cell uses its link, which has its own rate at the power `tx_power_w`."""

    link: Link
    tx_power_w: float
    gains: Gains


class Channel:
    """A round's gains depend on nothing but the seed."""

    def __init__(
        self, config: ChannelConfig, bandwidth_hz: float, seed: int, on_link: OnLink | None = None
    ) -> None:
        self._on_link = on_link
        self._config = config
        self._bandwidth_hz = bandwidth_hz
        self._seed = seed
        self.logs = (
            read_logs(config.path, config.column) if config.name == "trace" and config.path else {}
        )
        self._log_of = cache(self._choose_log)

    def snr_db(self, gain_db: Array, tx_power_w: Array) -> Array:
        """p g / n0, with the noise taken over the whole band."""
        if self._on_link:  # a device's power is then its radio's draw, which is not all radiated
            tx_power_w = np.full_like(tx_power_w, self._config.tx_power_w)
        return 10 * np.log10(1000 * tx_power_w) + gain_db - self._noise_dbm(self._bandwidth_hz)

    def rate_bps(self, snr_db: Array) -> Array:
        """R of equations 1 and 2, band * log2(1 + SNR); 0 in outage."""
        rate_bps = self._bandwidth_hz * np.log2(1 + 10 ** (snr_db / 10))
        return np.where(snr_db < self._config.outage_snr_db, 0.0, rate_bps)

    def gain_for(self, rate_bps: float, tx_power_w: float) -> float:
        snr = 2 ** min(rate_bps / self._bandwidth_hz, 100) - 1
        return 10 * math.log10(snr) - self.snr_db(np.zeros(1), np.array([tx_power_w])).item()

    def is_set(self, rows_db: Array) -> Array:
        """Whether each device's gain is one that a measured rate must not replace."""
        if self._config.name != "static":
            return np.ones(len(rows_db), dtype=bool)
        return ~np.isnan(rows_db) & bool(self._on_link and self._on_link.gains != "of_the_link")

    def static_db(self, rows_db: Array) -> Array:
        """The gains without fading, given those of the devices' rows."""
        if (on_link := self._on_link) is None:
            return rows_db
        link = on_link.link
        power_db = 10 * np.log10(1000 * on_link.tx_power_w) - self._noise_dbm(link.bandwidth_hz)
        own_db = 10 * math.log10(link.snr) - power_db  # which yields the link's rate
        if on_link.gains == "from_path_loss":
            doubling_db = 10 * math.log10((1 + link.snr) ** 2 - 1) - power_db
            return np.minimum(own_db + rows_db + path_loss_db(link.distance_m), doubling_db)
        return np.where(np.isnan(rows_db) | (on_link.gains == "of_the_link"), own_db, rows_db)

    def gains_db(
        self, rows_db: Array, scripted_db: Array, names: Array, indices: Array, round_: int
    ) -> Array:
        """Each device's gain in a round. A script's replaces a trace, and fades as a row's does."""
        is_scripted = ~np.isnan(scripted_db)
        static_db = np.where(is_scripted, scripted_db, self.static_db(rows_db))
        if self._config.name == "static":
            return static_db
        if self._config.name == "rayleigh":
            draws = (generator(self._seed, "fading", name, round_) for name in names)
            return static_db + [10 * math.log10(draw.exponential()) for draw in draws]
        logs = map(self._log_of, names, indices.astype(int).tolist())
        rsrp_dbm = np.array([log[(offset + round_ - 1) % len(log)] for log, offset in logs])
        return np.where(is_scripted, static_db, rsrp_dbm - (self._config.reference_dbm or 0))

    def _choose_log(self, name: str, index: int) -> tuple[list[float], int]:
        """And where the device starts in it. Devices that no log names take the logs in turn."""
        named = {device.casefold(): log for (_, device), log in self.logs.items() if device}
        if name.casefold() in named:
            return named[name.casefold()], 0
        (_, device), log = list(self.logs.items())[index % len(self.logs)]
        if device:
            _log.warning(
                "the signal log has rows for %s, and devices with other names take those in turn",
                some(list(named)),
            )  # fmt: skip
        return log, int(generator(self._seed, "trace", name).integers(len(log)))

    def _noise_dbm(self, bandwidth_hz: float) -> float:
        return self._config.noise_dbm_per_hz + 10 * math.log10(bandwidth_hz)
