"""From the command line of `mecfl compare` to a comparison's plan, or to a stored one."""

import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...common._errors import InputError
from ...common._settings.compose import compose_with_given
from ...common._settings.schema import CompareConfig, Config
from ...server._setup import Setup, checked_config
from .._study.comparison import PLAN, Comparison
from .._study.fairness import make_fair
from .._study.sweep import point_name
from .arguments import Request

# These say where and how the runs are made and shown, and change none of them.
_INCIDENTAL = ("out", "resume", "runtime", "compare.workers", "compare.baseline", "report")
_OVERRULED = ("rounds", "stop.epsilon", "stop.accuracy", "data.validation")
# Free rounds would flatter the methods that take many.
_CHARGED = {"latency_s": 0.05, "downlink": True}

_log = logging.getLogger(__name__)


def only_resumes(request: Request, config: Config) -> bool:
    return bool(config.resume) and all(key.startswith(_INCIDENTAL) for key in request.given.typed)


def planned(request: Request, config: Config, folder: Path | None) -> Comparison:
    """The comparison that the folder holds, if that has the same plan. A new one is not stored."""
    keys = set(request.given.typed)
    is_stored = folder and (config.resume or (folder / PLAN).exists())
    comparison = stored = Comparison.open(folder) if folder and is_stored else None
    if not (comparison and only_resumes(request, config)):
        methods = _methods(request, config, stored)
        if stored and not stored.has_plan_of(methods, keys):
            raise InputError(
                f"the comparison in {folder} has other settings; name a new out=, or go on with "
                f"only resume={folder}"
            )
        comparison = stored or Comparison(Path(), methods)
    if config.compare.baseline or "compare.baseline" in keys:
        comparison.choose_baseline(config.compare.baseline)
    return comparison


def swept_points(requests: list[Request]) -> list[dict[str, str]]:
    """The settings that differ. Each request has the same keys, in the same order."""
    swept = [
        lines for lines in zip(*(r.overrides for r in requests), strict=True) if len(set(lines)) > 1
    ]
    points = [
        {line.partition("=")[0].lstrip("+"): _short(line.partition("=")[2]) for line in lines}
        for lines in zip(*swept, strict=True)
    ]
    if len(set(map(point_name, points))) < len(requests):
        raise InputError("a sweep of comparisons must have no repeated values")
    return points


def _short(value: str) -> str:
    """Hydra writes 16e9 out in full."""
    with suppress(ValueError):
        if value.endswith(".0") and float(f"{float(value):g}") == float(value):
            return f"{float(value):g}"
    return value


def _methods(
    request: Request, config: Config, stored: Comparison | None
) -> dict[str, dict[str, Any]]:
    if "method" in (keys := set(request.given.typed)):
        raise InputError("name the methods as a list: compare.methods=[A,B]")
    for key in keys.intersection(_OVERRULED):
        _log.warning("%s is not used: a run ends on compare.target, or after compare.rounds", key)
    names = config.compare.methods
    are_default = names == CompareConfig().methods and "compare.methods" not in keys
    if stored and are_default:
        names = list(stored.methods)
    methods = {name: _method(request, name, keys) for name in names}
    make_fair(methods, keys, request.config_dir)

    refusals = {name: problem for name in names if (problem := _refusal(methods, name))}
    if refusals and not (are_default and len(refusals) < len(names)):
        raise InputError(next(iter(refusals.values())))
    for name, problem in refusals.items():
        _log.warning("%s is left out: %s", name, problem)
        del methods[name]
    return methods


def _refusal(methods: dict[str, dict[str, Any]], name: str) -> str | None:
    """Why the method cannot run with these settings, or with some of those that it would try."""
    trial = Comparison(Path(), methods)
    for values in [{}, *trial.space(name).extremes()]:
        config = trial.config(name, values, trial.settings.seeds[0], tuning=False)
        try:
            Setup.of(config)
        except InputError as error:
            return f"method={name}: {error}"
    return None


def _method(request: Request, name: str, given: set[str]) -> dict[str, Any]:
    """A setting on the command line holds for all methods, and so is not tuned."""
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise InputError(f"compare.methods: {name!r} must be the name of a file in a method folder")
    overrides = [line for line in request.overrides if not line.lstrip("+").startswith(_INCIDENTAL)]
    lines = [f"method={name}", *overrides]
    settings, own = compose_with_given(lines, request.name, request.config_dir)
    if _has_default_costs(request) and not settings["cell"].get("link"):
        settings["cost"] |= {k: v for k, v in _CHARGED.items() if f"cost.{k}" not in given}
    try:
        config = checked_config(settings | {"search": settings.get("search") or {}}, own)
    except InputError as error:
        raise InputError(f"method={name}: {error}") from None
    # As the checked settings have them, paths are absolute, so a resume may start elsewhere.
    checked = config.model_dump(mode="json")
    checked["search"] = {
        key: part
        for key, part in checked["search"].items()
        for group, _, own in [key.partition(".")]
        # Another choice in a group, such as compression=top_k, has other settings.
        if key not in given and (group not in given or own in checked[group])
    }
    return checked | {
        "runtime": {"name": "inprocess"},
        "report": False,
        "out": None,
        "resume": None,
    }


def _has_default_costs(request: Request) -> bool:
    """Any other experiment, and a user's own config, says for itself what a round costs."""
    experiments = {line for line in request.overrides if line.startswith("experiment=")}
    return request.name == "mecfl" and experiments <= {"experiment=demo", "experiment=own"}
