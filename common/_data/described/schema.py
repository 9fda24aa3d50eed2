"""`data.schema`: a short YAML file of the columns with their usual ranges, and the classes."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.bounded_yaml import bounded_yaml
from ..._text.encoding import open_text, text_encoding
from ..._text.names import column_key, column_keys, some
from ..._text.values import MisspeltNumberError, is_number, to_number
from ..cache import class_order
from ..source_facts import MAX_CATEGORIES
from .device_description import Description, Spread
from .spec_from_outline import Counts, Outline

_KEYS = ("label", "classes", "range", "change", "columns", "images", "shape", "values")
_MOST_BYTES = 2**22


class _Loader(yaml.BaseLoader):
    """Every value stays text, so that a class called `no` or `1.10` is what it says."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = Counter(key.value for key, _ in node.value if isinstance(key.value, str))
        if twice := [key for key, count in keys.items() if count > 1]:
            raise yaml.YAMLError(f"{some(twice)} is there twice")
        return super().construct_mapping(node, deep)


def read_schema(path: Path, config: DataConfig) -> Outline:
    try:
        if path.is_file() and path.stat().st_size > _MOST_BYTES:
            raise InputError("it is far too long for a schema")
        with open_text(path, text_encoding(path)) as file:
            given = yaml.load(bounded_yaml(file.read().expandtabs(2)), _Loader)
        return _outline(given, config)
    except (yaml.YAMLError, InputError) as error:
        problem = " ".join(str(error).replace('in "<unicode string>", ', "").split())[:300]
        raise InputError(f"data.schema={path}: {problem}. docs/owners.md has an example") from None


def _outline(given: Any, config: DataConfig) -> Outline:
    if not isinstance(given, dict):
        raise InputError("it must have lines such as `classes: [a, b]`")
    given = {key.strip().casefold(): value for key, value in given.items()}
    if unknown := sorted(given.keys() - set(_KEYS)):
        raise InputError(f"{some(unknown)} is none of {', '.join(_KEYS)}")
    if ("classes" in given) == ("range" in given):
        raise InputError("it needs either `classes` or, for regression, the label's `range`")
    if len(given.keys() & {"columns", "images", "shape"}) != 1:
        raise InputError("it needs one of `columns`, `images` and `shape`")
    outline = Outline()
    if "range" in given:
        outline.target = _range("range", given["range"])
        if "change" in given:
            if not (size := _numbers([given["change"]], lambda number: 0 < number < 1e38)):
                raise InputError(
                    "`change` must be the label's usual change in one row, such as 0.2"
                )
            outline.changes = size[0], size[0] * (config.horizon or 1) ** 0.5
    else:
        outline.classes = dict.fromkeys(
            class_order(_names("classes", given["classes"], least=2)), 0
        )
    task = "regression" if outline.target else "classification"
    if config.task not in (None, task):
        raise InputError(f"it is for {task}, unlike data.task")
    if "columns" in given:
        _add_columns(outline, given, config)
    else:
        _add_form(outline, given, task)
    return outline


def _add_columns(outline: Outline, given: dict[str, Any], config: DataConfig) -> None:
    columns, label = given["columns"], given.get("label") or config.label
    if not (isinstance(columns, dict) and columns):
        raise InputError("`columns` must have a line for each, such as `heat: [0, 40]`")
    if not isinstance(label, str):
        raise InputError("it needs `label`, the name of the label's column")
    if len(set(column_keys([*columns, label]))) <= len(columns):
        raise InputError("a column is there twice, or the label is among the `columns`")
    outline.label, outline.group = label, config.group
    outline.titles = [*columns, label]
    outline.has_header = not all(title.isdecimal() for title in outline.titles)
    left_out = {column_key(name) for name in [*config.ignore, config.group or ""]}
    for title, values in columns.items():
        if column_key(title) not in left_out - {""}:
            outline.columns[title] = _column(title, values)
    if config.horizon:
        outline.columns[label] = outline.target or outline.classes


def _add_form(outline: Outline, given: dict[str, Any], task: str) -> None:
    form: dict[str, Any] = {"rows": 0, "task": task}
    if "images" in given:
        shape = _sizes("images", given["images"])
        if len(shape) != 3:
            raise InputError("`images` must be [channels, height, width], such as [3, 32, 32]")
        form |= {"shape": shape, "dtype": "uint8", "is_picture": True}
        outline.channels = [Spread(centre=127.5, deviation=64)] * shape[0]
    else:
        shape = _sizes("shape", given["shape"])
        if len(shape) == 2:  # as the reader of arrays stores them
            shape, form["layout"] = [1, *shape], "added"
        elif len(shape) == 3 and shape[2] <= 4 < shape[0]:
            shape, form["layout"] = [shape[2], *shape[:2]], "moved"
        form["shape"] = shape
        outline.channels = [_range("values", given.get("values"))] * shape[0]
    outline.form = Description.model_validate(form)


def _column(title: str, values: Any) -> Spread | Counts:
    """Two numbers are a range. Categories that look like one stand under `categories`."""
    if isinstance(values, dict) and list(values) == ["categories"]:
        values = values["categories"]
    elif isinstance(values, list) and any(isinstance(v, str) and is_number(v) for v in values):
        return _range(title, values, f", or else {title}: {{categories: [...]}}")
    names = _names(title, values, least=1)
    if len(names) > MAX_CATEGORIES or len(set(map(str.casefold, names))) < len(names):
        raise InputError(f"{title} must have up to {MAX_CATEGORIES:,} different categories")
    return dict.fromkeys(names, 0)


def _names(key: str, values: Any, least: int) -> list[str]:
    is_list = isinstance(values, list) and all(isinstance(one, str) and one for one in values)
    if not is_list or not least <= len(set(values)) == len(values):
        raise InputError(f"{key} must be a list of different names, such as [north, south]")
    return list(values)


def _range(key: str, values: Any, or_else: str = "") -> Spread:
    """The usual range is taken for two deviations on either side of the centre."""
    ends = _numbers(values, lambda number: abs(number) < 1e38)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"{key} must be a usual range, such as [0, 40.5]{or_else}")
    return Spread(centre=(ends[0] + ends[1]) / 2, deviation=(ends[1] - ends[0]) / 4)


def _sizes(key: str, values: Any) -> list[int]:
    sizes = _numbers(values, lambda number: number.is_integer() and 1 <= number <= 2**24)
    if not 1 <= len(sizes) <= 4:
        raise InputError(f"{key} must be a list of one to four whole numbers")
    return list(map(int, sizes))


def _numbers(values: Any, fits: Callable[[float], bool]) -> list[float]:
    """Empty unless they are a list of numbers that all fit."""
    if not (isinstance(values, list) and all(isinstance(one, str) for one in values)):
        return []
    try:
        numbers = [to_number(one, ".", ",") for one in values]
    except MisspeltNumberError:
        return []
    fitting = [number for number in numbers if number is not None and fits(number)]
    return fitting if len(fitting) == len(values) else []
