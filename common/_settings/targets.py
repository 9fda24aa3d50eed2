"""The user's own classes, which settings name as `_target_`. No message may name one."""

import importlib
from typing import Any

from .._errors import InputError


def import_target(group: str, target: str) -> Any:
    module, _, name = target.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # a user's module can fail in any way
        if module == "__main__":
            raise InputError(
                f"{group}._target_={target}: this process has no such class. A comparison or a "
                "simulation uses other processes than your script's, so put the class in a module"
            ) from None
        raise InputError(
            f"{group}._target_={target}: {error}. It must be module.Class, with the module "
            "installed, in the working folder or in --config-dir"
        ) from None
