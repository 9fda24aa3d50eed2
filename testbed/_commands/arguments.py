"""From a command line to composed settings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ...common._lines import say
from ...common._parts import find_user_modules
from ...common._settings.compose import compose_with_given, sweep
from ...common._settings.given import GivenSettings
from ...common._settings.hydra_habits import translated


@dataclass(frozen=True)
class Request:
    """The settings of one run of a command, and the overrides that the user typed for it."""

    overrides: list[str]
    settings: dict[str, Any]
    given: GivenSettings
    name: str  # of the config that they start from
    config_dir: Path | None


def requests(
    overrides: list[str], name: str, config_dir: Path | None, multirun: bool
) -> list[Request]:
    """One request, or one for each run of a sweep. It also makes the user's modules importable."""
    overrides = translated(overrides, name, config_dir, multirun)
    jobs = sweep(overrides) if multirun else [overrides]
    find_user_modules(config_dir)
    return [
        Request(job, *compose_with_given(job, name, config_dir), name, config_dir) for job in jobs
    ]


def show(composed: list[Request]) -> None:
    settings = (request.settings for request in composed)
    say(yaml.safe_dump_all(settings, sort_keys=False, allow_unicode=True).rstrip())
