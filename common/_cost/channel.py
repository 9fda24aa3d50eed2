"""The radio channel: each device's gain in a round, and the rate that follows from it."""

import math
from pathlib import Path

import numpy as np

from .._array import Array
from .._errors import InputError
from .._seeds import generator
from .._settings.schema import ChannelConfig, DeviceRow
from .._text.tables import Table

NO_SIGNAL_DBM = -200.0
_MISSING = {"", "-", "\u2013", "n/a", "na", "nan", "null"}


class Channel:
    """A round's gains depend on nothing but the seed."""

    def __init__(self, config: ChannelConfig, bandwidth_hz: float, seed: int) -> None:
        self._config = config
        self._bandwidth_hz = bandwidth_hz
        self._seed = seed
        self.logs = _read_logs(config.path) if config.name == "trace" and config.path else []

    def snr_db(self, gain_db: Array, tx_power_w: Array) -> Array:
        """p g / n0, with the noise taken over the whole band."""
        noise_dbm = self._config.noise_dbm_per_hz + 10 * math.log10(self._bandwidth_hz)
        return 10 * np.log10(1000 * tx_power_w) + gain_db - noise_dbm

    def rate_bps(self, snr_db: Array) -> Array:
        """R of equations 1 and 2, band * log2(1 + SNR); 0 in outage."""
        rate_bps = self._bandwidth_hz * np.log2(1 + 10 ** (snr_db / 10))
        return np.where(snr_db < self._config.outage_snr_db, 0.0, rate_bps)

    def gain_db(self, row: DeviceRow, index: int, round_: int) -> float:
        """The gain of the cell's `index`-th device. Devices take the signal logs in turn."""
        if self._config.name == "rayleigh":
            fading = generator(self._seed, "fading", row.name, round_).exponential()
            return row.gain_db + 10 * math.log10(fading)
        if self._config.name == "trace":
            rsrp_dbm = self.logs[index % len(self.logs)]
            offset = generator(self._seed, "trace", row.name).integers(len(rsrp_dbm))
            now_dbm = rsrp_dbm[(offset + round_ - 1) % len(rsrp_dbm)]
            return now_dbm - (self._config.reference_dbm or 0)
        return row.gain_db


def read_log(path: Path) -> list[float]:
    """RSRP in dBm, the first reading of each distinct timestamp. A gap repeats the last value."""
    table = Table(path, ["timestamp", "rsrp"], lambda key: key == "rsrp")
    readings: dict[str, float | None] = {}
    for line, cells in table.rows():
        if not any(map(str.isdigit, cells["timestamp"])):  # a footer would count as a gap
            problem = f"{cells['timestamp']!r} is not a time; fix it, or remove the line"
            raise table.error(line, "timestamp", problem)
        rsrp_dbm = None
        if cells["rsrp"].lower() not in _MISSING:
            rsrp_dbm = table.number(line, "rsrp", cells["rsrp"])
            if not NO_SIGNAL_DBM <= rsrp_dbm <= 0:
                raise table.error(line, "rsrp", f"{cells['rsrp']} is not from -200 to 0 dBm")
        if readings.get(cells["timestamp"]) is None:
            readings[cells["timestamp"]] = rsrp_dbm
    known = [value for value in readings.values() if value is not None]
    if not known:
        raise InputError(f"{path} has no RSRP reading")
    filled = [known[0]]  # a gap at the very start has only the first value to go by
    for value in readings.values():
        filled.append(filled[-1] if value is None else value)
    return filled[1:]


def _read_logs(path: Path) -> list[list[float]]:
    if not path.is_dir():
        return [read_log(path)]
    files = sorted(
        file
        for file in path.iterdir()
        if file.suffix.lower() in (".csv", ".tsv") and not file.name.startswith((".", "~"))
    )
    if not files:
        raise InputError(f"channel.path={path}: the folder has no .csv or .tsv signal log")
    return [read_log(file) for file in files]
