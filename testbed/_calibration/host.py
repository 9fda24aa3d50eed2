"""What this machine says about its CPU."""

import platform
import re
from contextlib import suppress
from pathlib import Path

from ...common._machines.entry import ASSUMED
from ...common._machines.processor import RateProfile, read_profile

_NOMINAL_HZ = 2e9  # only seconds and watts are measured, so any clock gives the same plans


def cpu_name() -> str:
    """A Raspberry Pi names its board, and not its CPU."""
    stated = _stated("Model") or _stated("model name")
    return stated or platform.processor() or platform.machine() or "an unknown CPU"


def catalogue_board(sysfs: Path) -> RateProfile | None:
    """The catalogue's entry for this board. /proc/device-tree is a link to the same folder."""
    with suppress(OSError):
        name = (sysfs / "firmware/devicetree/base/model").read_text(errors="replace")
        if found := re.match(r"Raspberry Pi ([45]) Model B", name):
            board = read_profile(f"pi{found[1]}")
            return board if isinstance(board, RateProfile) else None
    return None


def stated_clock() -> tuple[float, str]:
    """The clock in Hz, and its source."""
    if mhz := re.match(r"[1-9]\d*", _stated("cpu MHz")):
        return float(mhz[0]) * 1e6, "/proc/cpuinfo"
    return _NOMINAL_HZ, ASSUMED


def _stated(key: str) -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(rf"^{key}\s*: (.*)", info.read_text() if info.exists() else "", re.MULTILINE)
    return found[1].strip() if found else ""
