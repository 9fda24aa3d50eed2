"""A run's config.yaml: its format, and how a new run starts from it.

Format 1 has no `format`, and does not tell a replaced value from one that was used.
Format 2 keeps the replaced values apart, under `unused`. It names the `command`, and its script
is the folder's own copy, with the user's file as `script_from`.
"""

from collections.abc import Collection
from copy import deepcopy
from pathlib import Path
from typing import Any, get_args

from .._errors import InputError
from .fields import EDITION, flat
from .keys import CONF, GROUPS, built_in
from .replaced import FILLED_IN, replaced_settings
from .resources import LeftToLink
from .schema import Config

FORMAT = 2
SCRIPT = "script.csv"
STORED_CHOICE = "_stored"  # in each group, the name of what the stored run had
Settings = dict[str, Any]

_OF_APPS = (
    "seed", "out", "report", "dropout", "straggle", "deadline.slack", "deadline.seconds",
    "catalogue", "selection", "policy", "cell", "channel", "offload.max_exposure", "offload.reuse",
    "edge.hardware", "edge.cpu_hz", "edge.power_w", "edge.memory_bytes",
    "cost.cycles_per_byte", "cost.capacitance", "cost.latency_s", "cost.downlink", "cost.idle",
    "cost.sample_bytes", "cost.work_follows_model", "server.host", "server.offload_port",
)  # fmt: skip
_NOT_OF_APPS = (
    "cell.torch_device", "policy.edge_lr", "policy.closing_passes", "policy.closing_lr",
    "policy.opens", "policy.opening_rounds", "policy.few_weight",
)  # fmt: skip
_PRESETS = ("experiment", "method")
_SIZES = ("sample_bytes", "model_bytes", "statistics_bytes", "model_tensors")
_WORK = ("model_work", "step_work", "edge_step_work", "privacy_work")
_CHANGE_WORK = ("train.batch_size", "train.loss", "edge.batch_size")


def applies_to_apps(key: str) -> bool:
    """Whether a user may give this setting, or group, to a wrapped Flower app."""
    return f"{key}.".startswith(tuple(f"{one}." for one in _OF_APPS)) and key not in _NOT_OF_APPS


def to_stored(config: Config, command: str | None, overruled: Collection[str] = ()) -> Settings:
    """With no `command`, the run has not begun. Real devices may have `overruled` some keys."""
    settings = config.model_dump(mode="json")
    settings.update(out=None, resume=None)  # as for a rerun
    unused = {}
    for key in dict.fromkeys([*replaced_settings(config), *overruled]):
        section, _, name = key.partition(".")
        if key not in FILLED_IN and settings[section][name] is not None:
            unused[key] = settings[section].pop(name)
    if command == "app":
        unused |= _without_learning(settings)
    about: Settings = {"format": FORMAT} | ({"command": command} if command else {})
    if command and config.cell.script:
        about |= {"script_from": settings["cell"]["script"]}
        settings["cell"]["script"] = SCRIPT
    return about | settings | ({"unused": unused} if unused else {})


def _without_learning(settings: Settings) -> Settings:
    """Take out what a wrapped app decides for itself. Its measured sizes stay, for a plan."""
    unused = {}
    for section, values in list(settings.items()):
        if isinstance(values, dict) and section != "cost":
            for name in list(values):
                key = f"{section}.{name}"
                if not (applies_to_apps(key) or key == "train.batch_size"):
                    unused[key] = values.pop(name)
    return unused


def from_stored(saved: Settings, path: Path, *, is_resumed: bool = False) -> Settings:
    """The settings in a file of any format. An unused value holds once nothing replaces it."""
    settings = deepcopy(saved)
    version, unused = settings.pop("format", 1), settings.pop("unused", None) or {}
    if type(version) is not int or not isinstance(unused, dict):
        raise InputError(f"{path} is damaged: `format` must be a number, and `unused` have keys")
    if version > FORMAT:
        raise InputError(f"{path} is of a newer mecfl; upgrade")
    for key, value in unused.items():
        section, _, name = str(key).partition(".")
        if isinstance(settings.get(section), dict):
            settings[section].setdefault(name, value)
    settings.pop("command", None)
    settings.setdefault("catalogue", 1 if is_resumed else EDITION)
    if isinstance(settings.get("data"), dict):
        settings["data"].setdefault("forecast", "level" if is_resumed else "change")
    source = settings.pop("script_from", None)
    if isinstance(cell := settings.get("cell"), dict):
        cell.setdefault("from_link", list(get_args(LeftToLink)))
        cell.setdefault("broadcast", None)
        if cell.setdefault("script", None) == SCRIPT and source:
            cell["script"] = source if is_resumed else str(path.with_name(SCRIPT).absolute())
    if isinstance(settings.get("server"), dict):
        settings["server"].setdefault("start_with", None)
    if isinstance(settings.get("compare"), dict):
        settings["compare"].setdefault("baseline", None)
    return settings


def as_choices(
    stored: Settings, overrides: Collection[str]
) -> tuple[Settings, dict[str, Settings]]:
    """The stored settings with a defaults list, and the choice that it names in each group.

    Hydra can then replace a group, as it does in mecfl.yaml. One added with a plus is merged.
    """
    keys = {line.partition("=")[0] for line in overrides}
    settings, base = deepcopy(stored), built_in("mecfl")
    if keys & {"method", "+method"}:
        _take_preset_out(settings)
    defaults: list[object] = ["_self_"]
    choices = {}
    for group in GROUPS:
        if group in _PRESETS or f"+{group}" in keys:
            continue
        section, shared = settings.get(group) or {}, base.get(group, {})
        files = (built_in(f"{group}/{file.stem}") for file in (CONF / group).glob("*.yaml"))
        of_choices = {"_target_"}.union(*files)
        kept = {k: v for k, v in section.items() if k in shared and k not in of_choices}
        choices[f"{group}/{STORED_CHOICE}"] = {k: v for k, v in section.items() if k not in kept}
        if section:
            settings[group] = {k: v for k, v in shared.items() if k in of_choices} | kept
        usual = next(one[group] for one in base["defaults"] if group in one)
        defaults.append({group: STORED_CHOICE if section else usual})
    defaults += [{group: None} for group in _PRESETS if f"+{group}" not in keys]
    return {"defaults": defaults} | settings, choices


def _take_preset_out(settings: Settings) -> None:
    """Undo the stored run's method, or FedProx's pull would stay in a run called FedAvg."""
    settings.pop("search", None)
    name = f"method/{settings.get('preset')}"
    if not (CONF / f"{name}.yaml").is_file():
        return
    preset, defaults = built_in(name), dict(flat(built_in("mecfl")))
    for choice in preset["defaults"]:
        settings.pop(next(iter(choice)).removeprefix("override /"), None)
    stored = dict(flat(settings))
    for key, value in flat(preset):
        is_presets = key in stored and (stored[key] == value or str(value).startswith("${"))
        if is_presets and key in defaults:
            section, _, last = key.rpartition(".")
            (settings[section] if section else settings)[last] = defaults[key]


def reopen_reuse(stored: Settings, settings: Settings, typed: Collection[str]) -> None:
    """A run records its policy's choice of `offload.reuse`. Another policy makes its own."""
    old, new = dict(flat(stored)), dict(flat(settings))
    has_new_policy = old.get("policy._target_") != new.get("policy._target_")
    is_inherited = "offload.reuse" in new and new["offload.reuse"] == old.get("offload.reuse")
    if has_new_policy and is_inherited and "offload.reuse" not in typed:
        settings["offload"]["reuse"] = None


def outdated(stored: Settings, settings: Settings, typed: Collection[str]) -> tuple[str, ...]:
    """The keys of `cost` that the stored run measured, and that `settings` would change."""
    old = dict(flat(stored))
    changed = {key for key, value in flat(settings) if old.get(key) != value} - {"data.root"}
    names: tuple[str, ...] = ()
    if any(key.startswith(("model.", "data.")) for key in changed):
        names = _SIZES + _WORK
    elif changed.intersection(_CHANGE_WORK):
        names = _WORK
    cost = stored.get("cost") or {}
    has_own = {key.split(".")[1] for key in (*typed, *changed) if key.startswith("cost.")}
    return tuple(name for name in names if cost.get(name) is not None and name not in has_own)
