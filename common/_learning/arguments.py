"""The arguments of a user's model or rule, and which of a server's may reach a device's class.

Only numbers do, and only where the class takes a number. Text may name a file, and a flag may
start a download, so those are the owner's to give.
"""

import inspect
import json
import re
from collections.abc import Mapping
from inspect import Parameter
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field

from .._errors import InputError
from .._settings.fields import Checked

_FROM_THE_DATA = ("input_shape", "in_features", "num_classes")
_LARGEST, _LONGEST = 1e12, 1000
_Values = Annotated[dict[str, Any], Field(max_length=_LONGEST)]


class Arguments(Checked):
    given: _Values
    defaults: _Values  # of the others, where those are plain values

    @classmethod
    def of(cls, make: Any, given: Mapping[str, Any]) -> Self:
        defaults = {
            name: parameter.default
            for name, parameter in _parameters(make).items()
            if name not in (*given, *_FROM_THE_DATA) and _as_json(parameter.default)
        }
        return cls(given=dict(given), defaults=defaults)

    def for_device(self, section: str, make: Any, owners: Mapping[str, Any]) -> dict[str, Any]:
        """The owner's arguments with the server's numbers. Any other difference is refused."""
        parameters, arguments = _parameters(make), dict(owners)
        for name, value in (self.defaults | self.given).items():
            parameter = parameters.get(name)
            own = owners.get(name, parameter.default if parameter else Parameter.empty)
            if _as_json(own) == _as_json(value) or not (parameter or name in self.given):
                continue
            if name in owners or not (parameter and _takes(parameter, value)):
                key = f"{section}.{name[:100]}"
                has = f"has {_as_json(own)}" if _as_json(own) else "has none"
                raise InputError(
                    f"the run has {key}={str(_as_json(value))[:100]}, and this device {has}. If "
                    f"you agree, give it the same, as +{key}=VALUE"
                )
            arguments[name] = value
        return arguments


def _parameters(make: Any) -> dict[str, Parameter]:
    if isinstance(make, type) and issubclass(make, BaseModel):
        return {
            field.alias or name: Parameter(
                name,
                Parameter.KEYWORD_ONLY,
                default=Parameter.empty
                if field.is_required()
                else field.get_default(call_default_factory=True),
                annotation=field.annotation,
            )
            for name, field in make.model_fields.items()
        }
    try:
        found = inspect.signature(make).parameters
    except (TypeError, ValueError):  # building it will say what is wrong
        return {}
    return {n: p for n, p in found.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _takes(parameter: Parameter, value: Any) -> bool:
    if not _is_numeric(value):
        return False
    if parameter.annotation is Parameter.empty:
        return parameter.default is Parameter.empty or _is_numeric(parameter.default)
    kinds = set(re.findall(r"\w+", str(parameter.annotation)))
    return bool(kinds & {"int", "float"}) and not kinds & {"bool", "str", "Path"}


def _is_numeric(value: Any) -> bool:
    """A bounded number, or a list of them."""
    numbers = value if isinstance(value, list | tuple) else [value]
    is_bounded = all(type(one) in (int, float) and abs(one) <= _LARGEST for one in numbers)
    return is_bounded and 0 < len(numbers) <= _LONGEST


def _as_json(value: Any) -> str | None:
    """None unless it is a plain value. 1 equals 1.0 here, but not true."""
    try:
        text = json.dumps(value, allow_nan=False, sort_keys=True)
    except (TypeError, ValueError, RecursionError):
        return None
    return text.removesuffix(".0") if type(value) is float else text
