"""When offloading pays: python benchmarks/offloading.py MNIST_ROOT FASHION SENSORS OUT [CASE...]

SENSORS has UCI's Beijing PM2.5 log as beijing.csv, and its wearable's files in wearable/.
Each case is one `mecfl compare`, in OUT, where a later call goes on. All figures are modelled.
It prints the tables of docs/results.md, and draws the README's picture into OUT. The first eight
cases are the suite, whose geometric mean is the headline.
"""

import json
import sys
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from measuring import row
from torchvision.datasets import MNIST

import mecfl
from mecfl.common._machines.processor import PROCESSORS
from mecfl.testbed._report.naming import method_name, method_style
from mecfl.testbed._report.style import styled
from mecfl.testbed._study.gains import interval

Results = list[dict[str, Any]]

if len(sys.argv) < 5:
    sys.exit(__doc__)
root, fashion, sensors, out = (Path(argument).absolute() for argument in sys.argv[1:5])
out.mkdir(parents=True, exist_ok=True)

OURS, WARM, RIVAL = MAIN = ["hybrid", "warm_start", "fedadam_quantized"]
OTHERS = ["scaffold", "fedavg", "central"]
COMMON = {"experiment": "boards", "compare.trials": 24, "compare.methods": MAIN, "report": False}
PAIR = {"compare.methods": [OURS, RIVAL]}
# A run that passes `stop.time_s` is a miss. It is about twice what the best baseline needs.
DIGITS = {"data.root": root, "compare.target": 0.95, "stop.time_s": 7}
CLOTHES = {"data": "idx", "data.path": fashion, "compare.target": 0.85, "stop.time_s": 12}
CELLS = {
    "two": {},
    "dirichlet": {"partition": "dirichlet", "partition.alpha": 0.5},
    "iid": {"partition": "iid"},
    "mixed": {"experiment": "mixed"},
}
SUITE = {
    f"{name}-{kind}": data | cell
    for name, data in (("mnist", DIGITS), ("fashion", CLOTHES))
    for kind, cell in CELLS.items()
}
SUITE["fashion-mixed"]["stop.time_s"] = 18
LOG = PAIR | {"data": "auto", "stop.time_s": 5}
PICTURED = {"mnist-two": "MNIST", "fashion-two": "Fashion-MNIST"}


def with_fixed_costs(factor: float) -> dict[str, object]:
    """Both machines with `fixed_s` and `round_s` times this."""
    files = {}
    for name in ("pi4", "laptop"):
        profile = json.loads((PROCESSORS.folder / f"{name}.json").read_text())
        profile |= {key: factor * profile[key] for key in ("fixed_s", "round_s")}
        files[name] = out / f"{name}-{factor}.json"
        files[name].write_text(json.dumps(profile))
    return {"cell.hardware": files["pi4"], "edge.hardware": files["laptop"]}


def four_share() -> dict[str, object]:
    """The same 5% of MNIST, but from four devices, which have eight of the forty shards."""
    if not (path := out / "four.npz").exists():
        train, test = MNIST(root), MNIST(root, train=False)
        shards = np.argsort(train.targets.numpy(), kind="stable").reshape(40, -1)
        owner = np.empty(len(train), int)
        owner[shards[np.random.default_rng(0).permutation(40)]] = np.arange(40)[:, None] // 2
        arrays = {"x_train": train.data, "y_train": train.targets}
        arrays |= {"x_test": test.data, "y_test": test.targets}
        np.savez(path, **arrays, owner=owner, shares=owner < 4)
    divided = {
        "data": "auto",
        "data.path": path,
        "partition": "column",
        "partition.column": "owner",
    }
    return divided | {"offload.allow": "shares", "offload.max_exposure": 0.25}


CASES = SUITE | {
    "broadcast": DIGITS | {"cell.broadcast": True},
    "batteries": {"experiment": "batteries", "data.root": root, "compare.objective": "score"},
    "four": DIGITS | PAIR | four_share(),
    "halved": DIGITS | PAIR | with_fixed_costs(0.5),
    "doubled": DIGITS | PAIR | with_fixed_costs(2) | {"stop.time_s": 12},
    "others": DIGITS | {"compare.methods": OTHERS, "offload.max_exposure": 0.05, "stop.time_s": 5},
    "lte": DIGITS | PAIR | {"cell.link": "lte", "stop.time_s": 14},
    "pi5": DIGITS | PAIR | {"edge.hardware": "pi5"},
    "beijing": LOG | {
        "data.path": sensors / "beijing.csv", "data.label": "pm2.5", "data.ignore": ["No"],
        "partition": "iid", "compare.target": 0.5,
    },
    "wearable": LOG | {
        "data.path": sensors / "wearable", "partition": "files", "data.ignore": [1],
        "data.window": 8, "data.stride": 1, "data.split": "group", "compare.target": 0.9,
    },
}  # fmt: skip


def draw(results: dict[str, Results]) -> None:
    """Test accuracy against time, on each method's median seed."""
    figure = Figure(figsize=(8.4, 3.1), layout="constrained")
    for axes, (case, title) in zip(figure.subplots(1, 2), PICTURED.items(), strict=True):
        for method in MAIN:
            own = sorted(of(results[case], method), key=lambda one: one["time_s"])
            rounds = mecfl.load(out / case / own[len(own) // 2]["run"]).rounds
            seconds = np.cumsum([record["time_s"] for record in rounds])
            scores = [100 * record["accuracy"] for record in rounds]
            axes.plot(seconds, scores, label=method_name(method), **method_style(method, MAIN))
        target = 100 * float(str(CASES[case]["compare.target"]))
        axes.axhline(target, color="black", linewidth=0.8)
        axes.text(0.01, target, "target", transform=axes.get_yaxis_transform(), va="bottom")
        axes.set(title=title, xlabel="Modelled time (s)", ylabel="Test accuracy (%)")
        axes.set(xlim=0, ylim=(target - 10, target + 1.5))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(out / "methods.png", dpi=110)


def of(results: Results, method: str) -> Results:
    return [one for one in results if one["method"] == method]


def cost(results: Results, method: str) -> str:
    own = of(results, method)
    if misses := sum(not one["reached"] for one in own):
        return f"missed on {misses}"
    return f"{mean(one['time_s'] for one in own):.2f}" if own else ""


def gain(results: Results, baseline: str) -> tuple[float, str] | None:
    """A baseline's miss counts as the time that it was given, so the gain is then a lower bound."""
    ours, theirs = of(results, OURS), of(results, baseline)
    if not (ours and theirs and all(one["reached"] for one in ours)):
        return None
    logs = [np.log(a["time_s"] / b["time_s"]) for a, b in zip(theirs, ours, strict=True)]
    value, (low, high) = np.exp(mean(logs)), np.exp(interval(logs))
    is_exact = all(one["reached"] for one in theirs)
    return value, f"{value:.2f} ({low:.2f} to {high:.2f})" if is_exact else f"over {value:.2f}"


results = {}
for case in sys.argv[5:] or CASES:
    if not (out / case / "results.csv").exists():
        mecfl.compare(COMMON | CASES[case] | {"out": out / case})
    results[case] = mecfl.load(out / case).results

row("Case", *(f"{name} (s)" for name in MAIN), "Gain", "Over warm_start", "Energy", "Exposed")
for case, ended in results.items():
    if case not in ("batteries", "others"):
        gains = [found[1] if (found := gain(ended, one)) else "" for one in (RIVAL, WARM)]
        ours, theirs = (sum(one["total_j"] for one in of(ended, name)) for name in (OURS, RIVAL))
        exposure = mean(one["exposure"] for one in of(ended, OURS))
        row(case, *(cost(ended, name) for name in MAIN), *gains, ours / theirs, f"{exposure:.1%}")
for baseline in (RIVAL, WARM) if SUITE.keys() <= results.keys() else ():
    if len(found := [one[0] for case in SUITE if (one := gain(results[case], baseline))]) < 8:
        print(f"hybrid missed in {8 - len(found)} case(s), which this mean leaves out.")
    spread = f"from {min(found):.2f} to {max(found):.2f}"
    print(f"The suite's gain over {baseline}: {geometric_mean(found):.2f}, {spread}")
if "others" in results:
    row(*(f"{name}: {cost(results['others'], name)}" for name in OTHERS))
for name in MAIN if "batteries" in results else ():
    scores = [100 * one["score"] for one in of(results["batteries"], name)]
    row("batteries", name, f"{mean(scores):.1f}%", f"{min(scores):.1f} to {max(scores):.1f}")
if PICTURED.keys() <= results.keys():
    with styled():
        draw(results)
