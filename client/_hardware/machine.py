"""A calibrated device: its profile, its clock and its meter."""

import logging
from collections.abc import Callable
from functools import partial

from ...common._cost.profile import Profile, constants_of
from ...common._cost.workload import Workload
from ...common._errors import InputError
from ...common._machines.processor import read_profile
from ...common._settings.fields import StepWork
from .._owner import Owner
from .clock import Cpufreq
from .metering import Reading
from .meters import METERS, Battery, Meter, NoMeterError

_log = logging.getLogger(__name__)


class Machine:
    def __init__(self, owner: Owner) -> None:
        assert owner.profile
        self.calibration = read_profile(owner.profile)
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

    def hardware(self, assumed: Profile, work: StepWork | None, workload: Workload) -> Profile:
        """Its lowest clock is the one that it can really set."""
        known = self.calibration
        send_w = assumed.tx_power_w if workload.link else known.tx_power_w
        sizes = workload.batch_size, workload.sample_bytes
        min_hz = known.cpu_hz * (self.cpufreq.lowest if self.cpufreq else 1)
        return Profile(
            name=assumed.name,
            index=assumed.index,
            budget_j=assumed.budget_j,
            from_owner=assumed.from_owner,
            tx_power_w=send_w,
            calibrated=True,
            **constants_of(known, work, *sizes) | {"min_hz": min_hz},
        )

    def above_idle_j(self, reading: Reading) -> float | None:
        """Work is never free, so a reading that shows none has missed it."""
        joules = (reading.joules or 0) - self.calibration.idle_w * reading.seconds
        return joules if joules > 0 else None


def reserve_check(owner: Owner) -> Callable[[], bool] | None:
    """Tells whether the battery is below the owner's reserve, if they keep one."""
    try:
        return partial(Battery(owner.sysfs).is_below, owner.reserve) if owner.reserve else None
    except NoMeterError as error:
        raise InputError(
            f"reserve={owner.reserve}: there is {error}; leave the setting out"
        ) from None
