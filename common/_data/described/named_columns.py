"""Settings that name columns, held against a spec that an earlier run or a schema has fixed."""

import logging
from collections.abc import Sequence

from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.names import find_column, some
from ..spec import Spec

_log = logging.getLogger(__name__)


def has_other_label(config: DataConfig, label: str | None, titles: Sequence[str]) -> bool:
    if not (config.label and label):
        return False
    return _title(config.label, list(dict.fromkeys([*titles, label]))) != label


def with_named_columns(spec: Spec, titles: Sequence[str], config: DataConfig, whose: str) -> Spec:
    """The spec with the settings' label and group, or an error if a setting cannot hold."""
    if not (columns := spec.columns):
        return spec
    if has_other_label(config, spec.label, titles):
        if config.is_absent:  # so nothing shows whether the devices have such a column
            raise InputError(f"data.label={config.label}: the label of {whose} is {spec.label!r}")
        spec = spec.changed(label=_title(config.label or "", titles) or config.label)
    known = list(dict.fromkeys([*titles, *columns]))
    features = set(columns) - {spec.label}
    for key, names in (("ignore", config.ignore), ("group", [config.group or ""])):
        if used := [name for name in names if _title(name, known) in features]:
            raise InputError(f"data.{key}: {whose} has {some(used)} as a feature")
    categories = {*spec.categories, *spec.left_out}
    if others := [name for name in config.categories if _title(name, known) not in categories]:
        raise InputError(f"data.categories: {whose} has no column of categories {some(others)}")
    if config.is_absent and (unknown := [n for n in config.ignore if not _title(n, known)]):
        _log.warning("data.ignore changes nothing for %s, which %s lacks", some(unknown), whose)
    if config.group and _title(config.group, known) != (spec.group or ""):
        spec = spec.changed(group=_title(config.group, known) or config.group)
    return spec


def _title(name: str, titles: Sequence[str]) -> str | None:
    position = find_column(titles, name)
    return None if position is None else titles[position]
