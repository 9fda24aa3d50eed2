"""More devices, and more rows: python benchmarks/scale.py DATA_ROOT"""

import sys
from statistics import median

import numpy as np
from measuring import column, measure, row, scratch

PREPARE = """
import resource, sys, time
from mecfl.common._settings.schema import DataConfig
from mecfl.common._data.load import training_set
started = time.monotonic()
training_set(DataConfig(name="csv", path=sys.argv[1], label="label"), hold_out=False)
seconds = time.monotonic() - started
print(seconds, [line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
"""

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

row("Rows of 20 columns", "Preparing (s)", "Peak memory (MB)")
for rows in (100_000, 1_000_000):
    values = np.random.default_rng(0).normal(size=(rows, 21))
    values[:, -1] = values[:, -1] > 0
    header = ",".join([*(f"c{index}" for index in range(20)), "label"])
    np.savetxt(path := scratch(), values, "%.5g", ",", header=header, comments="")
    seconds, peak_kb = measure(sys.executable, "-c", PREPARE, path).output.split()
    row(f"{rows:,}", float(seconds), round(int(peak_kb) / 1000))
