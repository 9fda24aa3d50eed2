"""A comparison on one core and on two: python benchmarks/compare.py [SETTING...]

It also times plain arithmetic in two processes at once, which shows what two cores can give.
"""

import os
import subprocess
import sys
import time

from measuring import measure, row, scratch

PROBE = (
    "import numpy as np\nx = np.ones((40, 400), 'f')\nfor _ in range(150_000): (x[:8] @ x.T).sum()"
)


def probe_s(processes: int) -> float:
    started, env = time.monotonic(), os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for process in [
        subprocess.Popen([sys.executable, "-c", PROBE], env=env) for _ in range(processes)
    ]:
        process.wait()
    return time.monotonic() - started


measure("mecfl", "run", "rounds=1", "report=false", f"out={scratch()}")  # fills the data cache
cores, seconds, results = sorted(os.sched_getaffinity(0)), {}, {}
for count in (2, 1):
    os.sched_setaffinity(0, cores[:count])
    seconds[count] = measure("mecfl", "compare", *sys.argv[1:], f"out={(out := scratch())}").seconds
    results[count] = (out / "results.csv").read_text()
os.sched_setaffinity(0, cores)
assert results[1] == results[2]
row("One core (s)", "Two cores (s)", "Ratio", "The ratio for plain arithmetic")
row(seconds[1], seconds[2], seconds[1] / seconds[2], 2 * probe_s(1) / probe_s(2))
