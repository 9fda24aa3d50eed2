"""Writes and reads a run's config.yaml."""

from collections.abc import Collection
from pathlib import Path

import yaml

from ...common._errors import InputError
from ...common._files import write_atomically
from ...common._settings.fields import validate
from ...common._settings.schema import Config
from ...common._settings.stored import from_stored, to_stored
from ...common._text.bounded_yaml import bounded_yaml


def write_config(
    path: Path, config: Config, command: str | None = None, overruled: Collection[str] = ()
) -> None:
    stored = to_stored(config, command, overruled)
    text = yaml.safe_dump(stored, sort_keys=False, allow_unicode=True)
    write_atomically(path / "config.yaml", text.replace("${", "\\${").encode())


def read_config(path: Path) -> Config:
    """A setting that is newer than the run gets its default."""
    try:
        text = (path / "config.yaml").read_text(encoding="utf-8")
        saved = dict(yaml.safe_load(bounded_yaml(text.replace("\\${", "${"))))
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        raise InputError(
            f"{path} is not a run folder: its config.yaml is missing or damaged"
        ) from None
    settings = from_stored(saved, path / "config.yaml", is_resumed=True)
    return validate(Config, settings, f"{path / 'config.yaml'}: ")
