"""When offloading pays: python benchmarks/offloading.py MNIST_ROOT FASHION_FOLDER WISDM_FILE OUT

It runs `mecfl compare experiment=benchmark` on each task, into OUT, where a later call goes on.
Then it prints the tables of docs/results.md, and draws their pictures into OUT.
"""

import json
import sys
from pathlib import Path
from statistics import geometric_mean, mean, stdev

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from measuring import measure, row

import mecfl

if len(sys.argv) != 5:
    sys.exit(__doc__)
root, fashion, wisdm, out = (Path(argument).absolute() for argument in sys.argv[1:])
TRIALS = 24
MNIST = {"data.root": root}
TASKS = {
    "MNIST, 90%": MNIST | {"compare.target": 0.9},
    "Fashion-MNIST, 80%": {"data": "idx", "data.path": fashion, "compare.target": 0.8},
    "MNIST, 91.5%": MNIST | {"compare.target": 0.915},
    "64 hidden units, 95%": MNIST | {"model": "mlp", "model.hidden": 64, "compare.target": 0.95},
}
FIRST = next(iter(TASKS))
BY_PERSON = {
    "WISDM by person, 74%": {
        "data": "auto", "data.path": wisdm, "data.ignore": ["UNIQUE_ID"], "data.centre": False,
        "partition": "column", "partition.column": "user", "compare.target": 0.74,
    }
}  # fmt: skip
LEADING = ["fedadam_quantized", "hybrid", "fedadam", "central"]
TRAILING = ["fedavg", "optimal"]
OTHERS = ["fedprox", "fedavgm", "fedyogi", "fedcs", "oort", "paper"]
OFFLOADING = {"hybrid", "central", "optimal", "paper"}
EDGES_GHZ, CAPS = (1.6, 16, 160, 1600), (0.01, 0.05, 0.25)

Seeds = list[dict[str, float]]  # a method's rows of results.csv


def compare(name: str, methods: list[str], settings: dict[str, object]) -> dict[str, Seeds]:
    """Each method has a folder of its own, so delete only that one after a change to it."""
    results = {}
    for method in methods:
        folder = out / "-".join(name.replace(",", "").replace("%", "").split()) / method
        given = {"compare.methods": [method], "compare.trials": TRIALS, "out": folder}
        if not (folder / "results.csv").exists():
            mecfl.compare({"experiment": "benchmark"} | settings | given)
        results[method] = mecfl.load(folder).results
    return results


def with_edge(task: str, ghz: float, cap: float, methods: list[str]) -> dict[str, Seeds]:
    edge = {"edge.cpu_hz": ghz * 1e9, "offload.max_exposure": cap}
    return compare(f"{task} {ghz} GHz {cap}", methods, TASKS[task] | edge)


def calibrated() -> dict[str, Seeds]:
    """The devices and the edge all have the speed of one of this machine's cores."""
    if not (profile := out / "profile.json").exists():
        measure("mecfl", "calibrate", f"out={profile}")
    machine = json.loads(profile.read_text())
    edge = {"edge.cpu_hz": machine["cpu_hz"], "cost.cycles_per_byte": machine["cycles_per_byte"]}
    return compare("calibrated", LEADING, TASKS[FIRST] | edge | {"cell.profile": profile})


def time_s(seeds: Seeds) -> float:
    """A method that misses the target on any seed has no time."""
    return mean(one["time_s"] if one["reached"] else float("inf") for one in seeds)


def baseline_s(methods: dict[str, Seeds]) -> float:
    return min(time_s(seeds) for name, seeds in methods.items() if name not in OFFLOADING)


def shown(seeds: Seeds | None) -> str:
    if not seeds:
        return ""
    if missed := sum(not one["reached"] for one in seeds):
        return f"missed on {missed} of {len(seeds)}"
    times_s = [one["time_s"] for one in seeds]
    energy_j, exposure = (mean(one[key] for one in seeds) for key in ("energy_j", "exposure"))
    joules = f"{float(f'{energy_j:.2g}'):,g}"
    return f"{mean(times_s):.3g} ± {float(f'{stdev(times_s):.1g}'):g} s, {joules} J, {exposure:.0%}"


def draw_times(results: dict[str, dict[str, Seeds]]) -> None:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panels = figure.subplots(1, len(TASKS), sharey=True)
    for axes, task in zip(panels, TASKS, strict=True):
        names = [name for name in results[task] if name not in OTHERS]
        for place, name in enumerate(names):
            colour = (
                "#0072b2"
                if "hybrid" in name
                else "#e69f00"
                if name.split(",")[0] in OFFLOADING
                else "#999"
            )
            seconds = time_s(results[task][name])
            bars = axes.barh(place, min(seconds, 4 * baseline_s(results[task])), color=colour)
            axes.bar_label(
                bars, ["missed" if seconds == float("inf") else f"{seconds:.3g}"], padding=2
            )
        axes.set(title=task, xticks=[], yticks=range(len(names)), yticklabels=names)
        axes.set(xlim=(0, 5.6 * baseline_s(results[task])), ylim=(len(names) - 0.5, -0.5))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.title.set_fontsize(10)
    figure.supxlabel(
        "Modelled seconds to the target. Grey methods expose no samples. Long bars are cut.",
        fontsize=10,
    )
    figure.savefig(out / "methods.png", dpi=110)


def draw_gains(gains: list[list[float]]) -> None:
    figure = Figure(figsize=(5.6, 3), layout="constrained")
    axes = figure.subplots()
    axes.imshow(gains, cmap="RdBu", norm=LogNorm(1 / 6, 6), origin="lower", aspect="auto")
    for y, line in enumerate(gains):
        for x, gain in enumerate(line):
            axes.text(x, y, f"{gain:.2f}", ha="center", va="center")
    axes.set(xticks=range(len(EDGES_GHZ)), xticklabels=EDGES_GHZ, xlabel="The edge's speed (GHz)")
    axes.set(yticks=range(len(CAPS)), yticklabels=[f"{cap:.0%}" for cap in CAPS], ylabel="Cap")
    axes.set_title(
        f"The gain of hybrid over the best method without offloading\n{FIRST}", fontsize=10
    )
    figure.savefig(out / "gain.png", dpi=110)


out.mkdir(parents=True, exist_ok=True)
measured = calibrated()
results = {task: compare(task, LEADING, settings) for task, settings in (TASKS | BY_PERSON).items()}
strong = {task: with_edge(task, 160, 0.25, ["hybrid", "central"]) for task in TASKS}
known = {(16, 0.05): results[FIRST], (160, 0.25): strong[FIRST]}
grid = [
    [known.get((ghz, cap)) or with_edge(FIRST, ghz, cap, ["hybrid"]) for ghz in EDGES_GHZ]
    for cap in CAPS
]
results[FIRST] |= compare(FIRST, OTHERS, TASKS[FIRST])
for task, settings in (BY_PERSON | TASKS).items():
    limit = {"stop.time_s": 600} if "model" in settings else {}  # or each miss takes minutes
    results[task] |= compare(task, TRAILING, settings | limit)
baselines_s = {task: baseline_s(methods) for task, methods in results.items()}
for task, methods in strong.items():
    results[task] |= {f"{name}, 160 GHz edge": seeds for name, seeds in methods.items()}

row("Method", *results)
for name in results[FIRST]:
    row(name, *(shown(methods.get(name)) for methods in results.values()))
row("Gain", *results, "Geometric mean of the first four")
for name in ("hybrid", "hybrid, 160 GHz edge", "central, 160 GHz edge"):
    gains = [baselines_s[task] / time_s(of[name]) for task, of in results.items() if name in of]
    row(name, *gains, geometric_mean(gains[: len(TASKS)]))
for name, seeds in measured.items():
    row(f"{name}, calibrated", shown(seeds))
draw_times(results)
draw_gains([[baselines_s[FIRST] / time_s(cell["hybrid"]) for cell in line] for line in grid])
