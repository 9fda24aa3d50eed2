"""Time and memory against a table's rows: python benchmarks/rows.py [MOST_ROWS]

The table has 16 columns of numbers, one of them with gaps, two categories, a date and a label.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import measure, row, scratch

BLOCK = 100_000
# Prints the process's own peak memory, which counts the pages of the cache that it has read.
WEIGHED = """
import sys
from mecfl.testbed._cli import main
assert main(sys.argv[1:]) == 0
print([line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
"""


def write_table(rows: int) -> Path:
    draw = np.random.default_rng(0)
    frame = pd.DataFrame(draw.normal(size=(BLOCK, 16)).round(4)).add_prefix("c")
    frame["colour"] = draw.choice(["red", "green", "blue"], BLOCK)
    frame["town"] = draw.choice(list("ABCDE"), BLOCK)
    frame["day"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(draw.integers(365, size=BLOCK), "D")
    frame["label"] = frame["c0"] + (frame["colour"] == "red") > 0.5
    frame.loc[::50, "c1"] = np.nan
    header, _, body = frame.to_csv(index=False).partition("\n")
    with (path := scratch()).open("w") as file:
        file.writelines([header, "\n", *[body] * (rows // BLOCK)])
    return path


row("Rows", "First run (s)", "From the cache (s)", "Peak memory (MB)")
for rows in (100_000, 1_000_000, 10_000_000):
    if rows <= float(sys.argv[1] if len(sys.argv) > 1 else "inf"):
        path = write_table(rows)
        job = f"run experiment=own data.path={path} rounds=1 train.epochs=1 report=false".split()
        runs = [measure(sys.executable, "-c", WEIGHED, *job, f"out={scratch()}") for _ in range(2)]
        peak_mb = round(int(runs[0].output.split()[-1]) / 1000)
        row(f"{rows:,}", runs[0].seconds, runs[1].seconds, peak_mb)
        path.unlink()
