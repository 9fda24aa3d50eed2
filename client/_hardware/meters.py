"""Energy meters. Each covers the whole machine, and gives its power draw when asked."""

import math
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from ...common._machines.processor import MeterName


class NoMeterError(Exception):
    """A meter that is absent or may not be read. The message says how to get it."""


class Meter(Protocol):
    period_s: float  # between readings
    least_s: float  # shorter work is left unmeasured
    is_counter: bool  # a reading is the mean since the last, and not the draw at one moment

    def power_w(self) -> float:
        """The draw now, or its mean since the last call. Raises NoMeterError."""


def read_number(path: Path) -> int:
    try:
        return int(path.read_text())
    except PermissionError:
        raise NoMeterError(
            f"this user may not read it; allow that with: sudo chmod a+r {path}"
        ) from None
    except (OSError, ValueError):
        raise NoMeterError(f"{path} gives no reading") from None


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


class Rapl:
    """Intel's and AMD's counters of microjoules, as the kernel's powercap class shows them.

    Packages and memory add up. `core` and `uncore` are parts of a package, `psys` contains it,
    and the `intel-rapl-mmio` zones repeat it.
    """

    period_s, least_s, is_counter = 0.2, 0.02, True  # the counters move about once a millisecond

    def __init__(self, sysfs: Path) -> None:
        zones = sorted((sysfs / "class/powercap").glob("intel-rapl:*"))
        self._zones = [
            zone for zone in zones if re.fullmatch("package-.*|dram", _text(zone / "name"))
        ]
        if not self._zones:
            raise NoMeterError(
                "no package zone. Try `sudo modprobe intel_rapl_msr`; in a container, mount the "
                "host's /sys read-only and set sysfs= to it"
            )
        self._ranges = [read_number(zone / "max_energy_range_uj") for zone in self._zones]
        self._last = self._read()

    def power_w(self) -> float:
        (then, before), self._last = self._last, self._read()
        now, after = self._last
        spent_uj = sum(
            (a - b) % wrap for a, b, wrap in zip(after, before, self._ranges, strict=True)
        )
        return spent_uj / 1e6 / max(now - then, 1e-6)

    def _read(self) -> tuple[float, list[int]]:
        return time.perf_counter(), [read_number(zone / "energy_uj") for zone in self._zones]


class Pmic:
    """The Raspberry Pi 5's power chip. Rails with a voltage but no current are left out."""

    period_s, least_s, is_counter = 0.1, 0.5, False  # each reading starts a process
    _LINE = re.compile(r"(\w+)_([AV]) (?:current|volt)\(\d+\)=(\d+\.?\d*)[AV]")

    def __init__(self, sysfs: Path) -> None:
        pass

    def power_w(self) -> float:
        try:
            done = subprocess.run(
                ["vcgencmd", "pmic_read_adc"],
                capture_output=True,
                text=True,
                timeout=5,
                check=False,
            )
        except (OSError, subprocess.TimeoutExpired):
            raise NoMeterError("vcgencmd does not run; a Raspberry Pi 5 has it") from None
        readings = {
            (rail, unit): float(value) for rail, unit, value in self._LINE.findall(done.stdout)
        }
        rails = [rail for rail, unit in readings if unit == "A"]
        if not rails or any((rail, "V") not in readings for rail in rails):
            raise NoMeterError(
                "vcgencmd gives no rails. It needs a Pi 5, and access: sudo usermod -aG video $USER"
            )
        return sum(readings[rail, "A"] * readings[rail, "V"] for rail in rails)


class Ina:
    """An INA2xx sensor in the supply line, or a Jetson's INA3221, through hwmon."""

    period_s, is_counter = 0.01, False

    def __init__(self, sysfs: Path) -> None:
        chips = sorted((sysfs / "class/hwmon").glob("hwmon*"))
        sensors = [chip for chip in chips if re.fullmatch(r"ina2\d\d", _text(chip / "name"))]
        if len(sensors) > 1:
            raise NoMeterError(
                f"{len(sensors)} sensors, whose rails may overlap; keep the supply's only"
            )
        # Each rail has files whose product is microwatts.
        self._rails = [[chip / "power1_input"] for chip in sensors] or _ina3221_rails(chips)
        if not self._rails:
            raise NoMeterError(
                "no INA2xx or INA3221 in hwmon. With one wired in, as root: "
                "echo ina219 0x40 > /sys/bus/i2c/devices/i2c-1/new_device. Then write its shunt "
                "in micro-ohms to the new hwmon folder's shunt_resistor, such as 100000 for 0.1 "
                "ohm. The kernel assumes 0.01 ohm, and would read such a board ten times too high"
            )
        # A chip that averages its conversions is behind by that long.
        interval_ms = _text(self._rails[0][0].with_name("update_interval"))
        self.least_s = max(0.05, 5 * int(interval_ms) / 1000 if interval_ms.isdigit() else 0)

    def power_w(self) -> float:
        return sum(math.prod(map(read_number, rail)) for rail in self._rails) / 1e6


def _ina3221_rails(chips: list[Path]) -> list[list[Path]]:
    """The module's supply if a channel has it, or else all channels that overlap no other."""
    channels = [
        (_text(chip / f"in{n}_label"), [chip / f"in{n}_input", chip / f"curr{n}_input"])
        for chip in chips
        if _text(chip / "name") == "ina3221"
        for n in (1, 2, 3)
        if (chip / f"curr{n}_input").exists() and _text(chip / f"in{n}_enable") != "0"
    ]
    supply = [files for label, files in channels if label in ("VDD_IN", "POM_5V_IN")]
    # An AGX Orin's memory rail is fed by its VIN_SYS_5V0.
    return supply or [files for label, files in channels if label not in ("NC", "VDDQ_VDD2_1V8AO")]


class Battery:
    """A laptop's batteries. Drivers count either in µW and µWh, or in µA and µAh."""

    period_s, least_s, is_counter = 0.2, 5.0, False  # a reading is often seconds old

    def __init__(self, sysfs: Path) -> None:
        self._batteries = [
            supply
            for supply in sorted((sysfs / "class/power_supply").glob("*"))
            # A mouse's or a headset's battery has the scope "Device".
            if _text(supply / "type") == "Battery" and _text(supply / "scope") != "Device"
        ]
        if not self._batteries:
            raise NoMeterError("no battery that Linux reports")

    def power_w(self) -> float:
        if not (draining := self._draining()):
            raise NoMeterError("the battery is not discharging; unplug the charger")
        # Some drivers give a discharge as negative.
        return sum(abs(self._in_watts(b, "power_now", "current_now")) for b in draining)

    def is_below(self, reserve: float) -> bool:
        """Whether the machine runs on its batteries, and they hold less than this share."""
        if not self._draining():
            return False
        try:
            now, full = (
                sum(
                    self._in_watts(b, f"energy_{level}", f"charge_{level}") for b in self._batteries
                )
                for level in ("now", "full")
            )
            return now < reserve * full
        except NoMeterError:  # some drivers give a percentage only; with none, spare the battery
            return all(float(_text(b / "capacity") or 0) < 100 * reserve for b in self._batteries)

    def _draining(self) -> list[Path]:
        return [
            battery for battery in self._batteries if _text(battery / "status") == "Discharging"
        ]

    @staticmethod
    def _in_watts(battery: Path, by_power: str, by_current: str) -> float:
        if (battery / by_power).exists():
            return read_number(battery / by_power) / 1e6
        return read_number(battery / by_current) * read_number(battery / "voltage_now") / 1e12


# From the one that sees the most, and soonest.
METERS: dict[MeterName, Callable[[Path], Meter]] = {
    "ina": Ina,
    "pmic": Pmic,
    "rapl": Rapl,
    "battery": Battery,
}
