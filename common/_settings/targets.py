"""The user's own classes, which settings name as `_target_`. No message may name one."""

import importlib
from typing import Any

from .._errors import InputError


def import_target(group: str, target: str) -> Any:
    module, _, name = target.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # a user's module can fail in any way
        raise InputError(
            f"{group}._target_={target}: {error}. It must be module.Class, with the module "
            "installed, in the working folder or in --config-dir"
        ) from None
