"""Whether heat or a weak supply has slowed a Raspberry Pi, by its firmware's flags."""

import re
import shutil
import subprocess
from contextlib import suppress

_LOW_VOLTAGE, _CAPPED, _THROTTLED, _WARM = 1, 2, 4, 8
_SINCE_BOOT = 16  # the same flags stay set this many bits higher


def throttle_flags() -> int:
    """0 on any other machine."""
    if shutil.which("vcgencmd"):
        with suppress(OSError, subprocess.SubprocessError):
            said = subprocess.run(["vcgencmd", "get_throttled"], capture_output=True, timeout=5)
            if found := re.search(rb"throttled=0x([0-9a-f]+)", said.stdout):
                return int(found[1], 16)
    return 0


def causes(flags: int, at_start: int) -> set[str]:
    """Of a slowdown now, or since the flags were `at_start`."""
    seen = flags | (flags & ~at_start) >> _SINCE_BOOT
    found = {"low voltage"} if seen & _LOW_VOLTAGE else set()
    # Low voltage throttles the board too.
    return found | (
        {"heat"} if seen & (_CAPPED | _WARM) or (seen & _THROTTLED and not found) else set()
    )
