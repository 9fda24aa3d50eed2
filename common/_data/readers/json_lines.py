"""JSON Lines: an object on each line. An inner object's values are columns such as `air.heat`."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ..._errors import InputError
from ..._text.delimited import Delimited
from ..._text.encoding import lines_of, open_text
from ..._text.names import some

_LOOKED_AT = 1000  # lines, for the columns
_MOST_BAD_SHARE = 0.05


def keys_of(text: Delimited) -> list[str]:
    """In the order in which they come up. Empty if the file is something else."""
    first = [row for _, row in itertools.islice(_objects(text), _LOOKED_AT)]
    rows = [row for row in first if row is not None]
    is_lines = len(rows) > max(len(first) / 2, 1)
    return list(dict.fromkeys(key for row in rows for key in row)) if is_lines else []


def frames(
    text: Delimited,
    keys: list[str],
    at_once: int,
    notes: list[str],
    features: Sequence[int],
    _: bool,
) -> Iterator[pd.DataFrame]:
    objects, count = _objects(text), 0
    bad: list[int] = []
    later: set[str] = set()
    while part := dict(itertools.islice(objects, at_once)):
        count += len(part)
        bad += [line for line, row in part.items() if row is None]
        rows = {line: row for line, row in part.items() if row is not None}
        later.update(*rows.values())
        cells = [[row.get(key) for key in keys] for row in rows.values()]
        frame = pd.DataFrame(cells, index=list(rows), columns=range(len(keys)), dtype=object)
        if lists := [keys[at] for at in features if list in set(map(type, frame[at]))]:
            raise InputError(
                f"{text.path}: {some(lists)} holds lists. Give each value a key of its own, or "
                "leave it out with data.ignore=[NAME]"
            )
        yield frame
    if len(bad) > max(2, _MOST_BAD_SHARE * count):
        raise InputError(f"{text.path}, line {bad[0]}: this is no JSON object, nor are many others")
    if bad:
        notes.append(
            f"{text.path}: {len(bad):,} line(s) are no whole JSON object, and are left out, the "
            f"first at line {bad[0]}"
        )
    if later := later - set(keys):
        notes.append(f"{text.path}: {some(sorted(later))} first comes up late, and is left out")


def _objects(text: Delimited) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """Each line that is not empty, by its number. None stands for one that is no object."""
    with open_text(text.path, text.encoding) as file:
        for number, line in enumerate(lines_of(text.path, file), 1):
            if line := line.rpartition("\0")[2].strip():
                try:
                    yield number, dict(_flat(json.loads(line))) if line[0] == "{" else None
                except (ValueError, RecursionError):
                    yield number, None


def _flat(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:  # as text, or pandas would take true for 1
            yield f"{prefix}{key}", str(value).lower() if isinstance(value, bool) else value
