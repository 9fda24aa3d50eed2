"""A preset sets the values of its own parts. Another part, which the user chose, may lack some."""

import logging
import pkgutil
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from .given import GivenSettings

_PARTS = ("selection", "policy", "local", "aggregation")

_log = logging.getLogger(__name__)


def drop_unfit(settings: dict[str, Any], given: GivenSettings) -> None:
    """Leave out what a chosen part lacks, unless the user gave it, which is then refused."""
    for group in _PARTS:
        section = settings.get(group)
        if not isinstance(section, dict):
            continue
        names = [name for name in section if name != "_target_"]
        names = [name for name in names if not _is_users(group, name, given)]
        may_differ = given.written or given.typed & {group, f"{group}._target_"}
        if not (names and may_differ and (part := _part(section))):
            continue
        fields = {field.alias or name: field for name, field in part.model_fields.items()}
        if not (lacking := [name for name in names if name not in fields]):
            continue
        for name in lacking:
            del section[name]
        kept = [
            f"{group}.{name}={section[name]}"
            for name in names
            if name in fields and section[name] != fields[name].default
        ]
        _log.warning(
            "the %s %s has no %s, so the preset's value is left out%s",
            group,
            part.__name__,
            " or ".join(f"{group}.{name}" for name in lacking),
            f". It still sets {', '.join(kept)}, which may not suit it" if kept else "",
        )


def _is_users(group: str, name: str, given: GivenSettings) -> bool:
    """A user's own preset counts as a built-in one, once the command line replaces its part."""
    key = f"{group}.{name}"
    if any(f"{typed}.".startswith(f"{key}.") for typed in given.typed):
        return True
    files = [file for one, file in given.written.items() if f"{one}.".startswith(f"{key}.")]
    return any(
        group not in given.typed or Path(file).parent.name not in ("method", "experiment")
        for file in files
    )


def _part(section: dict[str, Any]) -> type[BaseModel] | None:
    try:
        part = pkgutil.resolve_name(section["_target_"])
    except Exception:  # a user's module can fail in any way, which is told when the part is built
        return None
    is_part = isinstance(part, type) and issubclass(part, BaseModel)
    return part if is_part and part.model_config.get("extra") == "forbid" else None
