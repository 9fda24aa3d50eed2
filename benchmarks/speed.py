"""Whole processes, side by side: python benchmarks/speed.py DATA_ROOT [REPEATS] [JOB...]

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


SHORT = "policy=optimal train.steps=2 train.batch_size=8 aggregation=adam"
# mecfl's settings, the rivals' environment (see rivals/job.py), and the contenders.
JOBS = {
    "paper": (
        "",
        {"ROUNDS": "20"},
        ["mecfl", "mecfl, one worker", "mecfl, simulation", "Flower", "pfl"],
    ),
    "cnn": ("model=cnn policy=fedavg", {"ROUNDS": "3", "MODEL": "cnn"}, ["mecfl", "Flower", "pfl"]),
    "short": (SHORT, {"ROUNDS": "300", "STEPS": "2"}, ["mecfl", "pfl"]),
    "short-mlp": (
        f"{SHORT} model=mlp model.hidden=64",
        {"ROUNDS": "300", "STEPS": "2", "MODEL": "mlp"},
        ["mecfl", "pfl"],
    ),
}


def mecfl(settings: str) -> tuple[Measured, float]:
    job = f"experiment=paper data.root={root} rounds={os.environ['ROUNDS']} stop.epsilon=null"
    line = f"mecfl run {job} report=false {settings}".split()
    run = measure(*line, f"out={(out := scratch())}", weigh=True)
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
    "mecfl": mecfl,
    "mecfl, one worker": lambda settings: mecfl(f"{settings} runtime.workers=1"),
    "mecfl, simulation": lambda settings: mecfl(f"{settings} runtime=simulation"),
    "Flower": lambda _: flower(),
    "pfl": lambda _: rival(sys.executable, RIVALS / "pfl_fedavg.py"),
}

os.environ["ROUNDS"] = "1"
mecfl("")  # fills the data cache
count = int(sys.argv[2]) if len(sys.argv) > 2 else 3
row("Job", "", "Whole process (s)", "Range (s)", "A round (s)", "Peak memory (MB)", "Accuracy")
for job in sys.argv[3:] or JOBS:
    settings, environment, names = JOBS[job]
    os.environ.update({"STEPS": "0", "MODEL": "logistic"} | environment)
    repeats = [{name: CONTENDERS[name](settings) for name in names} for _ in range(count)]
    for name in names:
        runs, round_s = zip(*(repeat[name] for repeat in repeats), strict=True)
        seconds = [run.seconds for run in runs]
        accuracy = re.findall(r"accuracy +([\d.]+%)", runs[-1].output)[-1]
        spread = f"{min(seconds):.1f} to {max(seconds):.1f}"
        peak_mb = round(max(run.peak_mb for run in runs))
        row(job, name, median(seconds), spread, median(round_s), peak_mb, accuracy)
