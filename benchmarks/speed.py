"""The paper's learning job, side by side: python benchmarks/speed.py DATA_ROOT [REPEATS]

DATA_ROOT holds MNIST/raw, unpacked. It needs `pip install pfl==0.6.0`.
"""

import os
import re
import sys
from pathlib import Path
from statistics import median

import numpy as np
from measuring import Measured, column, measure, row, scratch

from mecfl.common._flower.bundle import pyproject
from mecfl.testbed._runtimes.simulation import supervisor_command

RIVALS = Path(__file__).absolute().parent / "rivals"
if len(sys.argv) < 2:
    sys.exit(__doc__)
root = os.environ["DATA_ROOT"] = str(Path(sys.argv[1]).absolute())
sys.path.append(str(RIVALS))


def mecfl(*settings: str) -> tuple[Measured, float]:
    job = f"experiment=paper data.root={root} rounds=20 stop.epsilon=null report=false".split()
    run = measure("mecfl", "run", *job, *settings, f"out={(out := scratch())}", weigh=True)
    return run, median(column(out, "wall_s"))


def rival(*command: object, env: dict[str, str] | None = None) -> tuple[Measured, float]:
    run = measure(*command, env=env, weigh=True)
    ends_s = [float(moment) for moment in re.findall(r"% at ([\d.]+)", run.output)]
    return run, float(median(np.diff(ends_s)))


def flower() -> tuple[Measured, float]:
    """Started as mecfl starts its own simulation, so that Ray stays on loopback."""
    app = re.sub(r"mecfl\.(server|client)\.app:app", r"flower_fedavg:\1", pyproject())
    command, env = supervisor_command(app, devices=50)
    return rival(*command, env=env)


CONTENDERS = {
    "`mecfl run`": mecfl,
    "`mecfl run runtime.workers=1`": lambda: mecfl("runtime.workers=1"),
    "`mecfl run runtime=simulation`": lambda: mecfl("runtime=simulation"),
    "Flower's FedAvg": flower,
    "pfl's FedAvg": lambda: rival(sys.executable, RIVALS / "pfl_fedavg.py"),
    "A plain torch loop": lambda: rival(sys.executable, RIVALS / "torch_loop.py"),
}

mecfl("rounds=1")  # fills the data cache
count = int(sys.argv[2]) if len(sys.argv) > 2 else 3
repeats = [{name: run() for name, run in CONTENDERS.items()} for _ in range(count)]
row("", "Whole process (s)", "Range (s)", "A round (s)", "Peak memory (MB)", "Accuracy")
for name in CONTENDERS:
    runs, round_s = zip(*(repeat[name] for repeat in repeats), strict=True)
    seconds = [run.seconds for run in runs]
    accuracy = re.findall(r"accuracy +([\d.]+%)", runs[-1].output)[-1]
    spread = f"{min(seconds):.1f} to {max(seconds):.1f}"
    peak_mb = round(max(run.peak_mb for run in runs))
    row(name, median(seconds), spread, median(round_s), peak_mb, accuracy)
