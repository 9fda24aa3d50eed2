"""More devices, and more rounds: python benchmarks/scale.py DATA_ROOT"""

import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil
from measuring import column, measure, row, scratch

if len(sys.argv) < 2:
    sys.exit(__doc__)

row("Devices sharing MNIST", "A round (s)", "For each device (ms)", "Peak memory (MB)")
for devices in (50, 500, 5000):
    job = f"experiment=paper cell.devices={devices} rounds={12 if devices == 50 else 4}"
    job += " stop.epsilon=null report=false"
    paths = f"data.root={sys.argv[1]}", f"out={(out := scratch())}"
    run = measure("mecfl", "run", *job.split(), *paths, weigh=True)
    round_s = median(column(out, "wall_s")[1:])
    row(devices, round_s, 1000 * round_s / devices, round(run.peak_mb))

SHORT = "experiment=paper policy=fedavg train.steps=2 train.batch_size=6 aggregation=adam"
SHORT += f" stop.epsilon=null report=false data.root={sys.argv[1]}"


def seconds_by_round(settings: str, rounds: int) -> tuple[dict[int, float], dict[int, float], Path]:
    """When each printed round ended, test and save included, and the memory then in MB."""
    command = [
        "mecfl",
        "run",
        *f"{SHORT} {settings} rounds={rounds} out={(out := scratch())}".split(),
    ]
    ended, resident = {}, {}
    process = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
    for line in process.stdout:
        if found := re.match(r"round +(\d+)", line):
            ended[int(found[1])] = time.monotonic()
            with suppress(psutil.Error):
                resident[int(found[1])] = process.memory_info().rss / 1e6
    assert process.wait() == 0
    return ended, resident, out


row("Short rounds", "A round (ms)")
for devices in (50, 5000):
    ended, _, _ = seconds_by_round(
        f"cell.devices={devices} selection=random selection.count=50", 200
    )
    row(f"50 of {devices:,} devices", 1000 * (ended[200] - ended[100]) / 100)

ended, resident, out = seconds_by_round("data=digits", 5000)
row("Rounds of 50 devices", "A round (ms)", "Server's memory (MB)")
for first, last in ((100, 1000), (2000, 3000), (3000, 4000), (4000, 5000)):
    row(
        f"{first:,} to {last:,}",
        1000 * (ended[last] - ended[first]) / (last - first),
        round(resident[last]),
    )
row("Lines printed", len(ended))
row("`mecfl report` (s)", measure("mecfl", "report", out).seconds)
row("report.html (kB)", round((out / "report.html").stat().st_size / 1000))
page = [
    "--headless",
    "--disable-background-networking",
    f"--user-data-dir={scratch()}",
    "--dump-dom",
]
page += ["--no-sandbox"] * (os.geteuid() == 0)
row("Starting Chromium and loading it (s)", measure("chromium", *page, out / "report.html").seconds)
