"""A model's modelled work beside its measured time: python benchmarks/work.py"""

import json

import yaml
from measuring import measure, row, scratch

MODELS = ["logistic", "mlp model.hidden=64", "cnn", "torchvision model.arch=resnet18"]

row("Model", "Modelled work", "Measured cycles a byte", "Measured ratio")
logistic = None
for model in MODELS:
    job = f"model={model} cost.work_follows_model=true rounds=1 cell.devices=1 cell.samples=32"
    measure(
        "mecfl", "run", *job.split(), "train.lr=0.001", "report=false", f"out={(out := scratch())}"
    )
    work = yaml.safe_load((out / "config.yaml").read_text())["cost"]["model_work"]
    measure(
        "mecfl",
        "calibrate",
        *f"model={model}".split(),
        "meter=none",
        f"out={(profile := scratch())}",
    )
    cycles = json.loads(profile.read_text())["cycles_per_byte"]
    logistic = logistic or cycles
    row(f"`{model}`", f"{work:,.1f}", round(cycles), f"{cycles / logistic:,.1f}")
