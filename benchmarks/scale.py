"""More devices: python benchmarks/scale.py DATA_ROOT"""

import sys
from statistics import median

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
