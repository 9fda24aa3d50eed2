"""The settings of a resumed run: those that it was started with, and the few that may change."""

from collections.abc import Sequence
from typing import Any

from ..common._errors import InputError
from ..common._settings.fields import validate
from ..common._settings.schema import Config
from ..server._records.config_file import read_config
from ..server._records.damage import check_resumable
from ..server._setup import Setup

_MAY_CHANGE = (
    "rounds",
    "stop",
    "runtime",
    "server",
    "deadline",
    "report",
    "pace",
    "data.root",
    "cell.script",
    "evaluate.every",
)
_PARTS = ("selection", "policy", "local", "compression", "aggregation")
_STANDS_FOR = {
    "experiment": ("edge.cpu_hz", "cell.bandwidth_hz", "cell.link", "data.name", "cost.downlink"),
    "method": (*_PARTS, "train.steps", "train.prox_mu", "privacy.epsilon"),
}


def resumed(wanted: Config, overrides: Sequence[str], command: str) -> Config:
    """`wanted` is what the overrides give on their own. Repeating the first command is fine."""
    folder = wanted.resume
    assert folder
    check_resumable(folder, command)
    saved = read_config(folder).model_dump(mode="json")
    if wanted.out not in (None, folder):
        raise InputError("resume= continues a run in its own folder; leave out= away")
    now = Setup.of(wanted, "plan").config.model_dump(mode="json")
    for override in overrides:
        given = override.partition("=")[0].lstrip("+~")
        for key in _STANDS_FOR.get(given, () if given in ("out", "resume") else (given,)):
            if f"{key}.".startswith(tuple(f"{free}." for free in _MAY_CHANGE)):
                section, _, name = key.rpartition(".")
                _at(saved, section)[name] = _at(now, key)
            elif not _same(given, _at(now, key), _at(saved, key)):
                raise InputError(
                    f"{override}: the run in {folder} was started otherwise. A resumed run can "
                    f"change only {', '.join(_MAY_CHANGE)}"
                )
    return validate(Config, saved | {"resume": folder}, f"{folder / 'config.yaml'}: ")


def _at(settings: Any, key: str) -> Any:
    for part in filter(None, key.split(".")):
        settings = settings.get(part) if isinstance(settings, dict) else None
    return settings


def _same(key: str, now: Any, saved: Any) -> bool:
    """A repeated choice in a group, such as data=csv, need not repeat the group's other keys."""
    if "." not in key and isinstance(now, dict) and isinstance(saved, dict) and key != "cell":
        return all(now.get(name) == saved.get(name) for name in ("name", "_target_"))
    return bool(now == saved)
