"""Fitting a data set to a spec: classes and columns are matched by name."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._text.names import column_keys, loose, some
from .columns import refuse_words
from .dataset import Dataset
from .encoder import Encoder
from .labels import with_classes
from .spec import Spec

_log = logging.getLogger(__name__)


class MismatchError(InputError):
    """Data that does not fit a spec."""


def aligned(data: Dataset, spec: Spec, mine: str, theirs: str) -> Dataset:
    """The same samples, with the spec's classes and features. The names are for messages."""
    if spec.target:
        return encoded(data, spec, mine, theirs)
    names = respelt(data.classes, spec.classes, mine)
    if unknown := sorted(set(names) - set(spec.classes)):
        raise MismatchError(
            f"{mine} has the class {some(unknown)}, which {theirs} lacks; it has "
            f"{some(spec.classes)}"
        )
    return with_classes(encoded(data, spec, mine, theirs), names, spec.classes)


def known_part(data: Dataset, spec: Spec, mine: str, theirs: str) -> Dataset:
    """Like `aligned`, for a spec that was made without this data: what it lacks is left out."""
    data = encoded(data, spec, mine, theirs, strict=False)
    if spec.target:
        return data
    names, had_label = respelt(data.classes, spec.classes, mine), data.has_label(data.rows)
    data = with_classes(data, names, spec.classes)
    has_label = data.has_label(data.rows)
    if count := int((had_label & ~has_label).sum()):
        _log.warning(
            "%s: %d sample(s) are left out, as the run does not know the class %s",
            mine, count, some(sorted(set(names) - set(spec.classes))),
        )  # fmt: skip
    return data if spec.window else data.subset(has_label)


def encoded(
    data: Dataset,
    spec: Spec,
    mine: str,
    theirs: str,
    *,
    strict: bool = True,
    takes_words_as_gaps: bool = False,
) -> Dataset:
    """The same samples with the spec's features. Unless `strict`, extra columns are passed over."""
    is_table = data.columns is not None
    if not (is_table and spec.columns):
        shape = data.x.shape[1:] if data.columns is None else (len(data.columns),)
        if shape != spec.shape or spec.categories or spec.window:
            kind = "a table with categories" if spec.categories else str(spec.shape)
            raise MismatchError(f"{mine} has samples of shape {shape}, but {theirs} has {kind}")
    if is_table:
        spec = spec if spec.columns else spec.changed(columns=data.columns)  # it is of arrays
        order = _order(data, spec, mine, theirs, strict)
        encoder = Encoder.of_table(spec, data.about.columns, order)
        if takes_words_as_gaps:
            return replace(data, encoder=replace(encoder, skips_words=True))
        _require_numbers(data, spec, order)
        return replace(data, encoder=encoder)
    kinds = {"uint8": data.x.dtype == np.uint8, "int32": data.x.dtype.kind in "biu"}
    is_image = data.x.dtype == np.uint8 and data.x.ndim > 2
    if not kinds.get(spec.dtype, not is_image):
        raise MismatchError(
            f"{mine} has {data.x.dtype} values, but {theirs} has {spec.dtype}. "
            "For a folder of images, give both the same data.full_depth"
        )
    return replace(data, encoder=Encoder.of(spec))


def respelt(
    names: Sequence[str], known: Sequence[str], whose: str, *, keeps_apart: bool = True
) -> list[str]:
    """Each name, or else the one known name that differs only in case, blanks or a full stop.

    With `keeps_apart`, names that the data itself tells apart stay apart.
    """
    alike: dict[str, list[str]] = {}
    for name in known:
        alike.setdefault(loose(name), []).append(name)
    keys = list(map(loose, names))
    uses = Counter(keys if keeps_apart else set(keys))
    matches = [
        alike[key][0] if len(alike.get(key, ())) == uses[key] == 1 else name
        for name, key in zip(names, keys, strict=True)
    ]
    if changed := [(a, b) for a, b in zip(names, matches, strict=True) if a != b]:
        own, theirs = zip(*changed, strict=True)
        _log.warning("in %s, the labels %s count as %s", whose, some(own), some(theirs))
    return matches


def _order(data: Dataset, spec: Spec, mine: str, theirs: str, strict: bool) -> list[int]:
    """Where each of the spec's columns is stored."""
    columns, wanted = data.about.columns, spec.columns or ()
    own, asked = column_keys(data.columns or ()), column_keys(wanted)
    position = {key: index for index, key in enumerate(own)}
    known = {*asked, *column_keys(spec.left_out)}
    problems = []
    if missing := [name for name, key in zip(wanted, asked, strict=True) if key not in position]:
        problems.append(f"{mine} lacks the column {some(missing)}, which {theirs} has")
    extra = [
        c.title for c, key in zip(columns, own, strict=False) if key not in known and not c.dates
    ]
    if extra and strict:
        lacks = f"which {theirs} lacks (see data.ignore)"
        problems.append(f"{mine} has the column {some(extra)}, {lacks}")
    if problems:
        hint = "" if data.about.has_header else ". It has no header, so its columns are numbered"
        raise MismatchError("; ".join(problems) + hint)
    return [position[key] for key in asked]


def _require_numbers(data: Dataset, spec: Spec, order: list[int]) -> None:
    named = zip(order, spec.columns or (), strict=True)
    numeric = {at for at, name in named if name not in spec.categories}
    refuse_words([c for at, c in enumerate(data.about.columns) if at in numeric and c.first_word])
