"""The page of a large run: python benchmarks/page.py

It plans 1,000 devices for 200 rounds, with fading and batteries so that little repeats.
"""

import sys
import time
from pathlib import Path

from measuring import measure, row, scratch

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from browsing import chromium, open_page, pick, sort_by

JOB = "cell.devices=1000 rounds=200 stop.epsilon=null channel=rayleigh cell.battery_j=[1e4,2e4]"
measure("mecfl", "plan", *JOB.split(), f"out={(out := scratch())}")
drawing_s, size_mb = (
    measure("mecfl", "report", out).seconds,
    (out / "report.html").stat().st_size / 1e6,
)
row("Drawing (s)", "Size (MB)", "Opening (s)", "A device (s)", "A round (s)", "Sorting (s)")
with chromium() as browser:
    seconds = []
    for step in (
        lambda: open_page(browser, out / "report.html"),
        lambda: pick(browser, "device", "d500"),
        lambda: pick(browser, "round", 17),
        lambda: sort_by(browser, "Devices", "Total (J)"),
    ):
        started = time.perf_counter()
        step()
        seconds.append(time.perf_counter() - started)
row(drawing_s, size_mb, *seconds)
assert size_mb < 5
