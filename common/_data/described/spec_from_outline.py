"""What is known of data that the server has not seen, and the spec that follows from it."""

from dataclasses import dataclass, field

import numpy as np
from pydantic import ValidationError

from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..source_facts import About
from ..spec import Spec, Target, Window
from ..spec_from_data import scale_for, shift_for, with_window
from .device_description import Description, Spread

Counts = dict[str, int]  # by name; all are 0 if they are not known

_BAD_BEYOND = 15  # deviations, in a column that has bad readings
_UNKNOWN = Spread(centre=0, deviation=1)


@dataclass
class Outline:
    label: str | None = None
    classes: Counts = field(default_factory=dict)
    target: Spread | None = None
    changes: tuple[float, float] = (0, 0)  # see `sizes_of_change`
    is_whole: bool = False

    # Of a table.
    columns: dict[str, Spread | Counts] = field(default_factory=dict)
    titles: list[str] = field(default_factory=list)  # of all its columns, used or not
    has_header: bool = True
    group: str | None = None

    # Of arrays and images.
    form: Description | None = None
    channels: list[Spread | None] = field(default_factory=list)

    @property
    def about(self) -> About:
        layout = self.form.layout if self.form else "kept"
        return About(
            titles=self.titles, has_header=self.has_header, label=self.label, channels=layout
        )

    def spec(self, config: DataConfig) -> Spec:
        window, total = Window.of(config), sum(self.classes.values())
        if self.form and (window or config.missing):
            raise InputError("data.window, data.horizon and data.missing need tables")
        if not (self.form or self.columns):
            raise InputError("the data has no column that can be a feature")
        target = self.target and Target(mean=self.target.centre, scale=self.target.deviation or 1)
        task = {
            "classes": list(self.classes),
            "shares": [count / total for count in self.classes.values()] if total else [],
            "target": target,
        }
        try:
            form = self._arrays(self.form, config) if self.form else self._table(config)
            return with_window(Spec.model_validate(task | form), window)
        except ValidationError as error:
            problem = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"the data as it is described cannot be used: {problem}") from None

    def _table(self, config: DataConfig) -> dict[str, object]:
        spreads: list[Spread] = []
        for column in self.columns.values():
            if isinstance(column, Spread):
                spreads.append(column)
            else:
                total = sum(column.values())
                shares = (count / total if total else 1 / len(column) for count in column.values())
                spreads += [Spread(centre=share, deviation=1) for share in shares]
        return _scaling(spreads) | {
            "shape": [len(spreads)],
            "dtype": "float32",
            "columns": list(self.columns),
            "categories": {
                n: list(one) for n, one in self.columns.items() if isinstance(one, dict)
            },
            "left_out": [title for title in self.titles if title not in self.columns],
            "label": self.label,
            "group": self.group,
            "missing": config.missing,
        }

    def _arrays(self, form: Description, config: DataConfig) -> dict[str, object]:
        spreads = [one or _UNKNOWN for one in self.channels]
        if form.shape[form.scaled_axis :][:1] != (len(spreads),):
            raise InputError("the data as it is described has other channels than its shape")
        scaling = _scaling(spreads)
        if form.is_picture:
            centres = [one.centre for one in spreads] if config.centre else [0]
            scaling = {"mean": centres, "scale": [255]}
        elif form.dtype == "uint8":
            scaling["limits"] = {}
        return (
            scaling | form.model_dump(include={"shape", "dtype", "scaled_axis"}) | {"columns": None}
        )


def _scaling(spreads: list[Spread]) -> dict[str, object]:
    centres, deviations = np.array([(one.centre, one.deviation) for one in spreads]).T
    shift = shift_for(centres, deviations)
    mean = centres - np.array(shift or 0)
    scale = scale_for(mean, deviations)
    limits = {
        at: (one.centre - _BAD_BEYOND * scale[at], one.centre + _BAD_BEYOND * scale[at])
        for at, one in enumerate(spreads)
        if one.has_bad_readings
    }
    return {"shift": shift, "mean": mean.tolist(), "scale": scale.tolist(), "limits": limits}
