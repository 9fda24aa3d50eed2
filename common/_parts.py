"""The parts that users may write: finding one that settings name, and saying where one fails.

No message from the network may lead to an import. See `client/_building.py`.
"""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ._errors import InputError, RunError
from ._settings.fields import Section, validate

Part = TypeVar("Part", bound=Section)
Answer = TypeVar("Answer")

_user_folders: list[str] = []


class PartError(RunError):
    """A user's part has raised an exception, or given an answer that cannot be used."""


def find_user_modules(config_dir: Path | None) -> None:
    """They go last on the path, so that a user's client.py or server.py shadows nothing."""
    _user_folders[:] = [str(path.absolute()) for path in (config_dir, Path()) if path]
    add_to_path(_user_folders)


def user_folders() -> list[str]:
    return list(_user_folders)


def add_to_path(folders: list[str]) -> None:
    sys.path += [folder for folder in folders if folder not in sys.path]


def imported(setting: str, target: str) -> Any:
    module, _, name = target.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # a user's module can fail in any way
        if module == "__main__":
            raise InputError(
                f"{setting}={target}: this process has no such class or function. A comparison "
                "or a simulation uses other processes than yours, so put the class in a module"
            ) from None
        raise InputError(
            f"{setting}={target}: {error}. It must be module.Name, with the module "
            "installed, in the working folder or in --config-dir"
        ) from None


def built(group: str, base: type[Part], methods: list[str], settings: Mapping[str, Any]) -> Part:
    """The subclass of `base` that `settings` name. It must define one of the `methods`."""
    target = str(settings.get("_target_"))
    kind = imported(f"{group}._target_", target)
    is_subclass = isinstance(kind, type) and issubclass(kind, base)
    if not is_subclass or all(getattr(kind, name) is getattr(base, name) for name in methods):
        package = "mecfl.client.local" if group == "local" else base.__module__.rpartition(".")[0]
        raise InputError(
            f"{group}._target_={target}: must be a subclass of {package}.{base.__name__} "
            f"with a {' or a '.join(methods)} method"
        )
    return validate(kind, {k: v for k, v in settings.items() if k != "_target_"}, f"{group}.")


def is_built_in(code: object) -> bool:
    return str(getattr(code, "__module__", "")).startswith("mecfl.")


def call(function: Callable[..., Answer], *arguments: Any, **named: Any) -> Answer:
    """Call a part's method or function. An exception from a user's one is given its line."""
    try:
        return function(*arguments, **named)
    except (InputError, RunError):
        raise
    except Exception as error:
        if is_built_in(getattr(function, "__self__", function)):
            raise
        frames = traceback.extract_tb(error.__traceback__)[1:]
        place = _definition(function)
        if frames:
            last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
            place = f"{Path(last.filename).name}, line {last.lineno}"
        cause = " ".join(str(error).split())[:300]
        raise PartError(
            f"{_name(function)} raised {type(error).__name__}: {cause} ({place})"
        ) from error


def wrong(function: Callable[..., Any], problem: str) -> PartError:
    """The error for an answer of `function` that cannot be used."""
    name = _name(function)
    return PartError(f"{name.partition('.')[0]}: {problem} ({name} in {_definition(function)})")


def _name(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    return f"{type(function.__self__).__name__}.{name}" if inspect.ismethod(function) else name


def _definition(function: Callable[..., Any]) -> str:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f"{Path(code.co_filename).name}, line {code.co_firstlineno}" if code else "no source"
