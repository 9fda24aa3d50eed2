"""A run's method, data, model and cell, in words. Settings are as `Run.settings` has them."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import PurePath
from typing import Any

from ...common._settings.keys import CONF, built_in
from ...common._text.names import printable
from .._output import counted
from .style import BLUE, GREEN, GREY, MARKERS, ORANGE, PINK, RED, SKY, line_style

Settings = Mapping[str, str]

# Each built-in method's name, colour and dashes. Markers tell them apart in a grey print.
_METHODS: dict[str, tuple[str, str, Any]] = {
    "hybrid": ("Hybrid", RED, "-"),
    "fedadam_quantized": ("Quantised FedAdam", BLUE, "--"),
    "warm_start": ("Warm start", "#6B4C9A", "-."),
    "fedavg": ("FedAvg", GREY, "-."),
    "scaffold": ("SCAFFOLD", GREEN, ":"),
    "central": ("Central", ORANGE, (0, (6, 1.5, 1, 1.5, 1, 1.5))),
    "fedadam": ("FedAdam", SKY, "-"),
    "optimal": ("Optimal offloading", PINK, "--"),
    "paper": ("Zaw et al.", "#000000", ":"),
    "fedyogi": ("FedYogi", "#332288", "-."),
    "fedavgm": ("FedAvgM", "#882255", "-"),
    "fedprox": ("FedProx", "#999933", "--"),
    "fedcs": ("FedCS", "#44AA99", "-"),
    "oort": ("Oort", "#AA4499", ":"),
    "dp_fedavg": ("DP-FedAvg", "#117733", "--"),
}
_OTHER_COLOURS = ("#8C510A", "#6A3D9A", "#01665E", "#B2182B", "#7F7F00")
_DATA = {
    "mnist": "MNIST",
    "fashion_mnist": "Fashion-MNIST",
    "cifar10": "CIFAR-10",
    "digits": "the bundled digits",
}
_MODELS = {"logistic": "a linear model", "cnn": "a small CNN", "conv1d": "a small 1-D CNN"}


def method_name(method: str) -> str:
    return _METHODS[method][0] if method in _METHODS else method


def method_style(method: str, methods: Sequence[str]) -> dict[str, Any]:
    """A user's own method gets its style by its place among the user's `methods`."""
    marked = {"marker": MARKERS[methods.index(method) % len(MARKERS)]}
    if method in _METHODS:
        return marked | {"color": _METHODS[method][1], "linestyle": _METHODS[method][2]}
    place = [one for one in methods if one not in _METHODS].index(method)
    return marked | line_style(place) | {"color": _OTHER_COLOURS[place % len(_OTHER_COLOURS)]}


def short_names(names: Sequence[str], width: int = 16) -> list[str]:
    """Labels of about that width. A long name keeps the part that sets it apart from the others."""
    ordered, labels = sorted(set(names)), {}
    for at, name in enumerate(ordered):
        nearby = ordered[max(at - 1, 0) : at] + ordered[at + 1 : at + 2]
        shared = max((_shared_start(name, other) for other in nearby), default=0)
        end = shared + 3
        if len(name) <= width:
            labels[name] = name
        elif end < width:
            labels[name] = f"{name[: width - 1]}…"
        else:
            labels[name] = f"…{name[:end][2 - width :]}{'…' * (end < len(name))}"
    uses = Counter(labels.values())
    return [printable(name if uses[labels[name]] > 1 else labels[name]) for name in names]


def _shared_start(one: str, other: str) -> int:
    return sum(1 for _ in takewhile(bool, map(str.__eq__, one, other)))


def run_title(settings: Settings, summary: Mapping[str, Any]) -> str:
    if (command := summary["command"]) == "app":
        return f"{summary['strategy']} in a Flower app, with the policy {settings['policy']}"
    preset = _given(settings, "preset")
    changed = _changed_parts(settings, preset) if preset else []
    if not preset or "policy" in changed:
        method = f"Policy {settings['policy']}"
    else:
        parts = ", ".join(f"{group}={settings[group]}" for group in changed)
        method = method_name(preset) + (f" with {parts}" if parts else "")
    return f"{method}, planned" if command == "plan" else f"{method} on {data_name(settings)}"


def _changed_parts(settings: Settings, preset: str) -> list[str]:
    """The groups in which the run has another part than the built-in method of that name."""
    if preset not in _METHODS or not (CONF / f"method/{preset}.yaml").is_file():
        return []
    changed = []
    for choice in built_in(f"method/{preset}")["defaults"]:
        ((key, name),) = choice.items()
        group = key.removeprefix("override /")
        target = built_in(f"{group}/{name}").get("_target_")
        if target and settings.get(group, part_name(target)) != part_name(target):
            changed.append(group)
    return changed


def part_name(target: str) -> str:
    return target.split(".")[-2] if target.startswith("mecfl.") else target


def partition_name(settings: Settings) -> str:
    kind = settings["partition"]
    own = {"shards": "shards", "dirichlet": "alpha", "column": "column"}.get(kind)
    return f"partition={kind}" + (f" partition.{own}={settings[f'partition.{own}']}" if own else "")


def data_name(settings: Settings) -> str:
    if path := _given(settings, "data.path"):
        return PurePath(path).name
    return _DATA.get(settings["data"], "the devices' own data")


def model_name(settings: Settings) -> str:
    if own := _given(settings, "model._target_") or _given(settings, "model.arch"):
        return own
    if hidden := _given(settings, "model.hidden"):
        return f"a network with {hidden} hidden units"
    return _MODELS.get(settings["model"], settings["model"])


def cell_name(settings: Settings) -> str:
    kinds = json.loads(_given(settings, "cell.hardware") or "[]")
    names = ", ".join(dict.fromkeys(PurePath(kind).stem for kind in kinds))
    band = f"{float(settings['cell.bandwidth_hz']) / 1e6:g} MHz of band"
    link, edge = _given(settings, "cell.link"), _given(settings, "edge.hardware")
    edge = PurePath(edge).stem if edge else f"{float(settings['edge.cpu_hz']) / 1e9:g} GHz"
    devices = counted(int(settings["cell.devices"]), "device") + (f" ({names})" if names else "")
    return f"{devices} on {PurePath(link).stem if link else band}, with a {edge} edge"


def _given(settings: Settings, key: str) -> str | None:
    value = settings.get(key, "null")
    return None if value == "null" else value
