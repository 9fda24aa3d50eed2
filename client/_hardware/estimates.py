"""What a calibrated device learns from its rounds: its speed, its capacitance and its link."""

from dataclasses import dataclass

import numpy as np

from ...common._cost.profile import Profile
from ...common._cost.speed import NOISE_S, Speed
from ...common._settings.fields import LINK_RANGE, PSI_RANGE, TAU_RANGE

_LEAST_BUSY_SHARE = 0.1  # of a metered round; with less, the error of the idle draw outweighs it
_LEAST_SENT_BYTES = 2**15  # a shorter upload is mostly its handshake
_KEPT_UP = 1.15  # an upload within this of its throttled time was not held back by the link
_PROBE = 1.25
_HANDSHAKE_S = 0.25  # round trips and noise may add this much to an upload of any size
_SURELY_SLOW_S = 1.0
_MOST_FACTOR = 4  # by which one round may raise the capacitance or lower the rate


@dataclass(frozen=True)
class Metered:
    """A round's training, as the meter saw it."""

    work_bytes: float
    charged_hz: float
    joules: float  # above idle, less the modelled radio
    reading_s: float


@dataclass(frozen=True)
class Upload:
    """An offload that arrived. It was throttled to a share of `rate_bps`, to last `planned_s`."""

    sent_bytes: int
    rate_bps: float
    planned_s: float
    seconds: float

    @property
    def is_slow(self) -> bool:
        return self.seconds > max(self.planned_s * _KEPT_UP, self.planned_s + _HANDSHAKE_S)


def with_speed(hardware: Profile, speed: Speed) -> Profile:
    cycles_per_byte = float(np.clip(speed.s_per_byte * hardware.cpu_hz, *TAU_RANGE))
    return hardware.model_copy(update={"cycles_per_byte": cycles_per_byte})


def with_capacitance(hardware: Profile, metered: Metered) -> Profile:
    """The modelled work says whether a round counts, since the measured would pick outliers."""
    cycles = hardware.cycles_per_byte * metered.work_bytes
    work_s = cycles / metered.charged_hz
    if metered.joules <= 0 or work_s < max(NOISE_S, _LEAST_BUSY_SHARE * metered.reading_s):
        return hardware
    psi = hardware.capacitance
    seen = metered.joules / (cycles * hardware.cycle_j(metered.charged_hz) / psi)
    # Up at once, since the budget is at stake, and down by half the way.
    psi = min(seen, _MOST_FACTOR * psi) if seen > psi else (seen + psi) / 2
    return hardware.model_copy(update={"capacitance": float(np.clip(psi, *PSI_RANGE))})


def with_link(hardware: Profile, upload: Upload, last_was_slow: bool) -> Profile:
    """A throttled upload shows a slow link but not a fast one, so keeping up earns more."""
    if upload.sent_bytes < _LEAST_SENT_BYTES:
        return hardware
    lag = upload.seconds / upload.planned_s
    if lag < _KEPT_UP:
        rate_bps = max(upload.rate_bps * _PROBE, hardware.link_bps or 0)  # it may be in a fade
    elif upload.is_slow and (last_was_slow or upload.seconds - upload.planned_s > _SURELY_SLOW_S):
        rate_bps = upload.rate_bps / min(lag, _MOST_FACTOR)
        hardware = hardware.model_copy(update={"link_was_slow": True})
    else:
        return hardware
    return hardware.model_copy(update={"link_bps": float(np.clip(rate_bps, *LINK_RANGE))})
