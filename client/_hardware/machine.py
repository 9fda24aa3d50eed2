"""A calibrated device: it acts on gamma, measures what that cost, and learns from it."""

import logging
from dataclasses import dataclass

import numpy as np

from ...common._cost.calibration import read_calibration
from ...common._cost.profile import Hardware, revised
from ...common._errors import InputError
from ...common._settings.schema import LINK_RANGE, PSI_RANGE, TAU_RANGE
from .._owner import Owner
from .clock import Cpufreq
from .metering import Reading
from .meters import METERS, Battery, Meter, NoMeterError

_LEAST_TRAIN_S = 0.01  # shorter work says little about speed
_LEAST_SENT_BYTES = 2**15  # and a shorter upload is mostly its handshake
_KEPT_UP = 1.15  # an upload within this of its throttled time was not held back by the link
_PROBE = 1.25

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Effort:
    """What a round really took, beside what the model said."""

    trained_bytes: float
    full_speed_s: float
    charged_hz: float
    sent_bytes: int
    rate_bps: float
    planned_offload_s: float
    offload_s: float | None  # None if it failed


class Machine:
    def __init__(self, owner: Owner) -> None:
        assert owner.profile and owner.budget_j is not None
        self.calibration = read_calibration(owner.profile)
        self._budget_j = owner.budget_j
        self.cpufreq = Cpufreq(owner.sysfs) if owner.cpufreq else None
        if self.cpufreq and not self.cpufreq.may_write:
            raise InputError(
                f"cpufreq=true, but this user may not set it: {self.cpufreq.how_to_allow}"
            )
        if self.cpufreq:
            self.cpufreq.see_past_heat()
        self.meter: Meter | None = None
        if name := self.calibration.meter:
            try:
                self.meter = METERS[name](owner.sysfs)
            except NoMeterError as error:
                _log.warning("energy is not measured (%s): %s", name, error)

    def hardware(self, cycles_per_byte: float) -> Hardware:
        known = self.calibration
        return Hardware(
            cpu_hz=known.cpu_hz,
            min_hz=known.cpu_hz * (self.cpufreq.lowest if self.cpufreq else 1),
            budget_j=self._budget_j,
            tx_power_w=known.tx_power_w,
            cycles_per_byte=float(np.clip(cycles_per_byte, *TAU_RANGE)),
            capacitance=known.capacitance,
            calibrated=True,
        )

    def above_idle_j(self, reading: Reading) -> float | None:
        """Work is never free, so a reading that shows none has missed it."""
        joules = (reading.joules or 0) - (self.calibration.idle_w or 0) * reading.seconds
        return joules if joules > 0 else None


def battery(owner: Owner) -> Battery | None:
    """The battery to watch, if the owner keeps a reserve."""
    try:
        return Battery(owner.sysfs) if owner.reserve else None
    except NoMeterError as error:
        raise InputError(
            f"reserve={owner.reserve}: there is {error}; leave the setting out"
        ) from None


def learn(hardware: Hardware, effort: Effort, train_j: float | None) -> Hardware:
    """The next round's estimates. `train_j` is measured: above idle, less the modelled radio."""
    new = hardware.model_dump()
    if effort.full_speed_s >= _LEAST_TRAIN_S:
        seen = effort.full_speed_s * hardware.cpu_hz / effort.trained_bytes
        tau = revised(hardware.cycles_per_byte, seen)
        new["cycles_per_byte"] = np.clip(tau, *TAU_RANGE)
        if train_j is not None and train_j > 0:
            psi = hardware.capacitance
            seen = train_j / (tau * effort.trained_bytes * effort.charged_hz**2)
            # Up at once, since the budget is at stake, and down by half the way.
            psi = min(seen, 4 * psi) if seen > psi else (seen + psi) / 2
            new["capacitance"] = np.clip(psi, *PSI_RANGE)

    if effort.offload_s and effort.sent_bytes >= _LEAST_SENT_BYTES:
        # A throttled upload shows a slow link but not a fast one, so keeping up earns more.
        lag = effort.offload_s / effort.planned_offload_s
        factor = _PROBE if lag < _KEPT_UP else 1 / min(lag, 4)
        new["link_bps"] = np.clip(effort.rate_bps * factor, *LINK_RANGE)
    return Hardware.model_validate(new)
