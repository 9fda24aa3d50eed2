"""A method's search space, and the settings that its trials draw from it."""

import copy
import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ...common._errors import InputError
from ...common._settings.fields import Section, flat, validate

CLOCK = "cell.clock_share"
_EDGE = 0.05  # of a range, on its log scale
_NEAR = 0.12  # the deviation of a step from the best value so far, on that scale
_CHANGED = 3  # settings in a step; with many more, one that does harm would hide those that help


class Range(Section):
    """It is drawn on a log scale, and to three digits."""

    low: Annotated[float, Field(gt=0)]
    high: Annotated[float, Field(gt=0)]

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be less than high")
        return self

    def at(self, place: float) -> float:
        return float(f"{self.low * (self.high / self.low) ** min(max(place, 0), 1):.3g}")

    def place(self, value: float) -> float:
        return math.log(max(value, self.low) / self.low) / math.log(self.high / self.low)


class Space:
    def __init__(self, method: str, settings: dict[str, Any]) -> None:
        """`settings` are the method's composed ones, with its space under `search`."""
        self._parts: dict[str, Range | list[Any]] = {}
        known = dict(flat({key: value for key, value in settings.items() if key != "search"}))
        for key, part in settings.get("search", {}).items():
            where = f"method={method}: search.{key}"
            if key not in known or "." not in key:
                raise InputError(f"{where} is not a setting of this method, such as train.lr")
            if isinstance(part, dict):
                self._parts[key] = validate(Range, part, f"{where}.")
            elif isinstance(part, list) and part:
                self._parts[key] = part
            else:
                raise InputError(f"{where} must be a list of choices, or {{low: A, high: B}}")
        self.preset = {key: known[key] for key in self._parts}

    def __len__(self) -> int:
        return len(self._parts)

    def extremes(self) -> list[dict[str, Any]]:
        """One setting at a time, at each of its choices or at values across its range."""
        return [
            {key: value}
            for key, part in self._parts.items()
            for value in (map(part.at, (0, 0.37, 1)) if isinstance(part, Range) else part)
        ]

    def preset_at_each_clock(self) -> list[dict[str, Any]]:
        """A tuned deadline stretches as the clock slows, or it would rule the slower ones out."""
        presets = []
        for clock in (values for values in self.extremes() if CLOCK in values):
            deadlines = {
                key: round(seconds * self.preset[CLOCK] / clock[CLOCK], 12)
                for key, seconds in self.preset.items()
                if key.endswith("deadline_s") and seconds
            }
            presets.append(self.preset | clock | deadlines)
        return presets

    def anywhere(self, draw: np.random.Generator) -> dict[str, Any]:
        return {
            key: part.at(draw.random())
            if isinstance(part, Range)
            else part[draw.integers(len(part))]
            for key, part in self._parts.items()
        }

    def near(self, best: dict[str, Any], draw: np.random.Generator) -> dict[str, Any]:
        values, anywhere = dict(best), self.anywhere(draw)
        for key in draw.permutation(list(self._parts))[:_CHANGED].tolist():
            part, values[key] = self._parts[key], anywhere[key]
            if isinstance(part, Range) and best[key] is not None:
                values[key] = part.at(draw.normal(part.place(best[key]), _NEAR))
            elif isinstance(part, list) and best[key] in part:
                place = part.index(best[key]) + int(draw.choice([-1, 1]))
                values[key] = part[min(max(place, 0), len(part) - 1)]
        return values

    def at_edge(self, values: dict[str, Any]) -> list[str]:
        """The settings for which a better value may lie outside.

        Nothing lies beyond a 0, a 1, a null, or two bits.
        """

        def is_extreme(part: Range | list[Any], value: Any) -> bool:
            if not isinstance(value, int | float):
                return False
            if isinstance(part, Range):
                return not _EDGE < part.place(value) < 1 - _EDGE
            numbers = [choice for choice in part if isinstance(choice, int | float)]
            if not numbers:
                return False
            ends = {min(numbers)} if None in part else {min(numbers), max(numbers)}
            return len(numbers) > 2 and value in ends - {0, 1}

        open_ended = {k: v for k, v in values.items() if not (k.endswith("bits") and v == 2)}
        return [key for key, value in open_ended.items() if is_extreme(self._parts[key], value)]


def with_values(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """A copy of the settings, with these values under their dotted keys."""
    changed = copy.deepcopy(settings)
    for key, value in values.items():
        *sections, name = key.split(".")
        section = changed
        for part in sections:
            section = section[part]
        section[name] = value
    return changed
