"""A part's state, as named arrays that a checkpoint can hold beside the other parts'."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common._array import Array
from ..common._errors import RunError

KEPT = "kept"  # the array that is saved as the model in place of "weights", if there is one


def as_array(content: bytes) -> Array:
    return np.frombuffer(content, np.uint8)


def prefixed(part: str, state: Mapping[Any, Any]) -> dict[str, Array]:
    """A copy of one part's state, with the part's name before each key.

    The name also says if the key is a number or the value a list, so that they come back as such.
    """
    arrays = {}
    for key, value in state.items():
        marks = ".numbered" if isinstance(key, int | np.integer) else ""
        if isinstance(value, list | tuple):
            marks += ".list" if isinstance(value, list) else ".tuple"
            marks += ".arrays" if any(isinstance(item, np.ndarray) for item in value) else ""
        try:
            array = np.array(value)
        except (ValueError, TypeError, RuntimeError):
            array = np.array(None)
        if array.dtype.hasobject:
            raise RunError(
                f"the {part} part's state[{key!r}] must be a number, a string or an array of them"
            )
        arrays[f"{part}{marks}/{key}"] = array
    return arrays


def under(part: str, arrays: Mapping[str, Array]) -> dict[Any, Any]:
    """The state that `prefixed` was given."""
    state = {}
    for name, array in arrays.items():
        prefix, _, key = name.partition("/")
        owner, *marks = prefix.split(".")
        if owner == part:
            value: Any = array if array.ndim else array.item()
            if "list" in marks or "tuple" in marks:
                items = list(array) if "arrays" in marks else array.tolist()
                value = items if "list" in marks else tuple(items)
            state[int(key) if "numbered" in marks else key] = value
    return state
