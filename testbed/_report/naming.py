"""A run's method, data, model and cell, in words. Settings are as `Run.settings` has them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from .style import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, line_style

Settings = Mapping[str, str]

# Each built-in method's name, colour and dashes. No two are alike, even in a grey print.
_METHODS = {
    "hybrid": ("Hybrid", RED, "-"),
    "fedadam_quantized": ("Quantised FedAdam", BLUE, "--"),
    "fedavg": ("FedAvg", GREY, "-."),
    "scaffold": ("SCAFFOLD", GREEN, ":"),
    "central": ("Central", ORANGE, "-."),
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
    if method in _METHODS:
        return {"color": _METHODS[method][1], "linestyle": _METHODS[method][2]}
    place = [one for one in methods if one not in _METHODS].index(method)
    return line_style(place) | {"color": _OTHER_COLOURS[place % len(_OTHER_COLOURS)]}


def run_title(settings: Settings, summary: Mapping[str, Any]) -> str:
    if (command := summary["command"]) == "app":
        return f"{summary['strategy']} in a Flower app, with the policy {settings['policy']}"
    preset = _given(settings, "preset")
    method = method_name(preset) if preset else f"Policy {settings['policy']}"
    return f"{method}, planned" if command == "plan" else f"{method} on {data_name(settings)}"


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
    devices = f"{settings['cell.devices']} devices" + (f" ({names})" if names else "")
    return f"{devices} on {PurePath(link).stem if link else band}, with a {edge} edge"


def _given(settings: Settings, key: str) -> str | None:
    value = settings.get(key, "null")
    return None if value == "null" else value
