"""The names of the settings, and what a user may have meant by one that does not exist."""

import difflib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from .fields import flat

CONF = Path(__file__).parents[2] / "conf"
GROUPS = sorted(path.name for path in CONF.iterdir() if path.is_dir())


@cache
def built_in(name: str) -> dict[str, Any]:
    """A file of conf/ as it is written, such as method/fedavg. Callers must not change it."""
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml")))


def unknown_key(key: str, settings: dict[str, Any], overrides: Sequence[str]) -> str:
    section, _, name = key.rpartition(".")
    if section == "model" and any(line.startswith("model._target_=") for line in overrides):
        return f"{key} is not a setting; give your model's arguments with a plus: +{key}=VALUE"
    target = str(dict(flat(settings)).get(f"{section}._target_", "mecfl."))
    if section != "model" and not target.startswith("mecfl."):
        return f"{key} is not in your YAML file; add it there, or give it as +{key}=VALUE"
    if choices := _choices_with(section, name):
        return f"{key} is not a setting here; it goes with {' or '.join(choices)}"

    keys = [known for known, _ in flat(settings)]
    close = [known for known in keys if known.endswith(f".{key}")]
    close += difflib.get_close_matches(key, [*keys, *GROUPS], n=1, cutoff=0.75)
    hint = f"; did you mean {close[0]}?" if close else "."
    siblings = [known for known in keys if section and known.startswith(f"{section}.")]
    return f"{key} is not a setting{hint} Allowed here: {', '.join(siblings or settings)}"


def _choices_with(group: str, name: str) -> list[str]:
    files = sorted((CONF / group).glob("*.yaml")) if group in GROUPS else []
    return [f"{group}={file.stem}" for file in files if name in built_in(f"{group}/{file.stem}")]
