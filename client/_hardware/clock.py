"""Acting on gamma: by cpufreq down to the lowest clock, and by pausing below that."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...common._cost.speed import Batch
from ...common._errors import InputError
from ...common._files import state_home, write_atomically

_SHORTEST_PAUSE_S = 0.02  # shorter ones mostly add cold caches
_SETTLE_S = 0.1  # the kernel applies a new limit in the background


class Cpufreq:
    """The kernel's limits on every CPU's clock. Its files count in kHz."""

    def __init__(self, sysfs: Path) -> None:
        folder = sysfs / "devices/system/cpu/cpufreq"
        self._saved = state_home() / "cpufreq.json"
        # The policy of a CPU that is offline cannot be read.
        self._policies = [p for p in sorted(folder.glob("policy*")) if _khz(p / "scaling_max_freq")]
        if not self._policies:
            raise InputError("this system has no cpufreq, so the device can only pause")
        self.may_write = all(os.access(path, os.W_OK) for path in self._limits())
        self.how_to_allow = f"sudo chown $USER {folder}/policy*/scaling_m??_freq"
        if self.may_write and self._saved.exists():  # after a kill -9
            self.restore()
            time.sleep(_SETTLE_S)
        # They are read once. Later, heat may have lowered what the files show.
        self._own = {path: _khz(path) for path in self._limits()}
        self._take_stock()

    def see_past_heat(self) -> None:
        """Find the owner's limits, as the files show the lower of those and the kernel's own.

        A limit that stays low when it is lifted is the kernel's. Written back, it would become
        the owner's, and outlast the heat.
        """
        highest = {p / "scaling_max_freq": _khz(p / "cpuinfo_max_freq") for p in self._policies}
        if lowered := {path: khz for path, khz in highest.items() if self._own[path] < khz}:
            self._save()
            for path, khz in lowered.items():
                path.write_text(str(khz))
            time.sleep(_SETTLE_S)
            self._own |= {
                path: khz for path, khz in lowered.items() if _khz(path) <= self._own[path]
            }
            self._saved.unlink()
            self._save()
            self.restore()
            self._take_stock()

    def around(self, speed: float) -> tuple[float, float]:
        """The nearest speeds that can be set, below and above. Speeds are shares of the top."""
        below = max((step for step in self._steps if step <= speed), default=speed)
        return below, min((step for step in self._steps if step >= speed), default=speed)

    def limit(self, speed: float) -> None:
        self._save()
        for policy, top in self._top.items():
            khz = max(round(speed * top), _khz(policy / "cpuinfo_min_freq"))
            if _khz(policy / "scaling_min_freq") > khz:  # the kernel wants min <= max
                (policy / "scaling_min_freq").write_text(str(khz))
            (policy / "scaling_max_freq").write_text(str(khz))

    def restore(self) -> None:
        if self._saved.exists():
            try:
                old = json.loads(self._saved.read_text())["limits"]
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{self._saved} is damaged, so the clock's limits cannot be put back. "
                    "Restart the machine, which resets them, and delete that file"
                ) from None
            for path in self._limits():
                if str(path) in old:
                    path.write_text(str(old[str(path)]))
            self._saved.unlink()

    def _save(self) -> None:
        if not self._saved.exists():
            self._saved.parent.mkdir(parents=True, exist_ok=True)
            old = {str(path): khz for path, khz in self._own.items()}
            write_atomically(self._saved, json.dumps({"format": 1, "limits": old}).encode())

    def _take_stock(self) -> None:
        self._top = {}
        for policy in self._policies:  # a boost may lie above the steps, where no limit reaches it
            own = self._own[policy / "scaling_max_freq"]
            self._top[policy] = max((khz for khz in _steps_khz(policy) if khz <= own), default=own)
        fastest = max(self._top, key=self._top.__getitem__)
        self.top_hz = 1000.0 * self._top[fastest]
        self.lowest = min(1000 * _khz(fastest / "cpuinfo_min_freq") / self.top_hz, 1.0)
        self._steps = [s for khz in _steps_khz(fastest) if (s := 1000 * khz / self.top_hz) <= 1]

    def _limits(self) -> list[Path]:
        return [p / f"scaling_{end}_freq" for p in self._policies for end in ("max", "min")]


def _steps_khz(policy: Path) -> list[int]:
    """None where the driver takes any value."""
    with suppress(OSError, ValueError):
        return list(map(int, (policy / "scaling_available_frequencies").read_text().split()))
    return []


def _khz(path: Path) -> int:
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return 0


class Throttle:
    """Makes work last 1 / gamma times as long as at full speed. Call it after each batch.

    It never pauses while the work is behind `planned_s`, or it would multiply each delay.
    """

    def __init__(self, gamma: float, planned_s: float, cpufreq: Cpufreq | None) -> None:
        self._cpufreq = cpufreq
        self._planned_s = planned_s
        self._speed = max(gamma, cpufreq.lowest) if cpufreq else 1.0
        self._duty = gamma / self._speed
        self._switch: tuple[float, float] | None = None
        if cpufreq:
            # Between two steps, part of the work is done at each, so that the mean time is right.
            low, high = cpufreq.around(self._speed)
            if low < high:
                self._switch = (1 / self._speed - 1 / high) / (1 / low - 1 / high), high
            self._speed = low
            cpufreq.limit(low)
        self._started = self._resumed = time.perf_counter()
        self._busy_s = 0.0
        self._done = 0.0
        self.batches: list[Batch] = []

    def __call__(self, done: float) -> None:
        now = time.perf_counter()
        batch_s = now - self._resumed
        self.batches.append(Batch(done - self._done, batch_s * self._speed))
        self._busy_s += batch_s
        self._done = done
        self._resumed = now
        if self._cpufreq and self._switch and done >= self._switch[0]:
            _, self._speed = self._switch
            self._cpufreq.limit(self._speed)
            self._switch = None
        owed_s = self._started + min(self._busy_s / self._duty, done * self._planned_s) - now
        if owed_s > (_SHORTEST_PAUSE_S if done < 1 else 0):
            time.sleep(owed_s)
            self._resumed = time.perf_counter()


@contextmanager
def throttled(gamma: float, planned_s: float, cpufreq: Cpufreq | None) -> Iterator[Throttle]:
    try:
        yield Throttle(gamma, planned_s, cpufreq)
    finally:
        if cpufreq:
            try:
                cpufreq.restore()
            except KeyboardInterrupt:  # a signal in the middle of it
                cpufreq.restore()
                raise
