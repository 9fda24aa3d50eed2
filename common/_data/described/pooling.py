"""From the descriptions of several devices to one spec. No single device decides it."""

import logging
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.names import column_key, column_keys, respellings, some
from ..cache import class_order
from ..source_facts import MAX_CATEGORIES
from .device_description import Description, Spread
from .spec_from_outline import Outline

# A device is odd if its centre is this many usual spreads from the others'. Where its classes may
# explain that, or only one other device could outvote it, it must be much further out.
_ODD, _SURELY_ODD = 5, 50
_ODD_DEVIATION = 20  # times the usual one

Choice = TypeVar("Choice", bound=Hashable)
Descriptions = Mapping[str, Description]  # by device

_log = logging.getLogger(__name__)


def commonest(choices: Iterable[Choice]) -> Choice:
    """Of equals, the first."""
    return Counter(choices).most_common(1)[0][0]


def pooled(descriptions: Descriptions, config: DataConfig) -> Outline:
    """Devices whose data is of another kind than most have no say, and are refused later."""

    def kind(one: Description) -> object:
        label = column_key(one.label or "")
        return (
            one.task,
            label,
            one.shape,
            one.dtype,
            one.is_picture,
            one.scaled_axis,
            len(one.channels),
        )

    usual = commonest(map(kind, descriptions.values()))
    descriptions = {name: one for name, one in descriptions.items() if kind(one) == usual}
    first = next(iter(descriptions.values()))
    outline = Outline(
        label=first.label,
        group=config.group or commonest(one.group for one in descriptions.values()),
        has_header=first.has_header,
        is_whole=all(one.is_whole for one in descriptions.values()),
    )
    if first.task == "regression":
        outline.target = _together(
            "the label", descriptions, [one.target for one in descriptions.values()]
        )
        if outline.target is None:
            raise InputError("no device has ten labels to describe; write a data.schema")
        if changes := [one.changes for one in descriptions.values() if all(one.changes)]:
            outline.changes = tuple(np.median(changes, axis=0).tolist())
    else:
        counts = _counted([one.classes for one in descriptions.values()])
        if len(counts) < 2:
            where = f" in the column {first.label!r}" if first.label else ""
            raise InputError(
                f"the devices describe {len(counts)} class(es) with ten samples or more{where}. "
                "Check data.label and data.task, or write a data.schema"
            )
        outline.classes = {name: counts[name] for name in class_order(counts)}
    if first.label is None:
        outline.form = first
        outline.channels = [
            _together(
                f"channel {at + 1}",
                descriptions,
                [one.channels[at] for one in descriptions.values()],
            )
            for at in range(len(first.channels))
        ]
    else:
        _add_columns(outline, descriptions, config)
    return outline


def _add_columns(outline: Outline, descriptions: Descriptions, config: DataConfig) -> None:
    """A column is used if most devices have it, and as what most of them take it for."""
    numbers = [_by_key(one.numbers) for one in descriptions.values()]
    categories = [_by_key(one.categories) for one in descriptions.values()]
    titles: dict[str, str] = {}
    for one in descriptions.values():
        titles |= {k: t for k, t in _by_key({t: t for t in one.titles}).items() if k not in titles}
    ignored = set(column_keys(config.ignore))
    unused = []
    for key, title in titles.items():
        spreads = [own.get(key) for own in numbers]
        counts = _counted([own.get(key, {}) for own in categories], ignoring_case=True)
        as_number, as_category = (sum(key in own for own in kind) for kind in (numbers, categories))
        if key in ignored or not as_number + as_category:
            continue
        is_usual = 2 * (as_number + as_category) > len(descriptions)
        if is_usual and as_category >= as_number and counts:
            outline.columns[title] = dict(sorted(counts.most_common(MAX_CATEGORIES)))
        elif is_usual and as_category < as_number and any(spreads):
            outline.columns[title] = _together(f"the column {title!r}", descriptions, spreads) or {}
        else:
            unused.append(title)
    outline.titles = list(titles.values())
    if unused:
        _log.warning("left out as a column that too few devices have values in: %s", some(unused))


Value = TypeVar("Value")


def _by_key(named: Mapping[str, Value]) -> dict[str, Value]:
    return dict(zip(column_keys(list(named)), named.values(), strict=True))


def _counted(devices: Sequence[Mapping[str, int]], ignoring_case: bool = False) -> Counter[str]:
    """The devices' counts together, each name in the first device's spelling."""
    spelt = respellings(devices)
    first: dict[str, str] = {}
    counts = Counter[str]()
    for own in devices:
        for name, count in own.items():
            name = spelt.get(name, name)
            counts[first.setdefault(name.casefold(), name) if ignoring_case else name] += count
    return counts


def _together(
    what: str, descriptions: Descriptions, spreads: Sequence[Spread | None]
) -> Spread | None:
    """The centre and deviation of all devices' values, without those of odd devices."""
    given = {name: one for name, one in zip(descriptions, spreads, strict=True) if one}
    if not given:
        return None
    centres, deviations = np.array([(one.centre, one.deviation) for one in given.values()]).T
    typical = np.argsort(deviations, kind="stable")[(len(given) - 1) // 2]
    distances = np.abs(centres - (np.median(centres) if len(given) > 2 else centres[typical]))
    usual = np.hypot(deviations[typical], np.quantile(distances, 0.5, method="lower"))
    is_near = distances <= _ODD * usual
    near_classes = {
        c
        for name, near in zip(given, is_near, strict=True)
        if near
        for c in descriptions[name].classes
    }
    is_explained = np.array(
        [
            len(given) == 2
            or (bool(descriptions[n].classes) and near_classes.isdisjoint(descriptions[n].classes))
            for n in given
        ]
    )
    is_odd = distances > np.where(is_explained, _SURELY_ODD, _ODD) * usual
    is_odd |= deviations > _ODD_DEVIATION * usual
    is_odd &= usual > 0
    if is_odd.any():
        _log.warning(
            "on the device %s, %s is far from the other devices' values, and does not count in "
            "its scale; check its unit and its sensor",
            some([name for name, odd in zip(given, is_odd, strict=True) if odd]), what,
        )  # fmt: skip
    rows = np.array([max(descriptions[name].rows, 1) for name in given], dtype=float)
    weights = np.minimum(rows, 3 * np.quantile(rows, 0.5, method="lower")) * ~is_odd
    if not weights.any():
        weights = np.ones(len(given))
    centre = np.average(centres, weights=weights)
    variance = np.average(deviations**2 + (centres - centre) ** 2, weights=weights)
    return Spread(
        centre=centre,
        deviation=min(variance**0.5, 3e38),
        has_bad_readings=any(one.has_bad_readings for one in given.values()),
    )
