"""The reader for a table: it finds the label and the features, and stores each cell as a number."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._array import Array
from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.names import column_keys, find_column, some, spellings
from ..cache import Block
from ..source_facts import FIRST_CODE, About, Column
from ..spec import MAX_CLASSES, Spec
from .formats import open_table
from .raw_table import RawTable
from .refusals import long_form, long_form_refusal
from .roles import Names, allows
from .stored_cells import CellReader, names
from .times import TimeColumns


@dataclass(frozen=True)
class _Roles:
    """The positions of a table's columns."""

    features: list[int]
    label: int | None = None
    owner: int | None = None
    group: int | None = None
    allowed: int | None = None
    needs_label: bool = True  # so a row without one does not count in judging the columns


def read_table(path: Path, config: DataConfig, named: Names, about: About) -> Iterator[Block]:
    """`about` may name the label and the columns of an earlier file, which this one must have."""
    is_position = config.label is None or re.fullmatch(r"-?[1-9]", config.label)
    table = open_table(path, config, [] if is_position else [config.label or ""])
    roles = _roles(path, table, config, replace(named, label=about.label or named.label))
    if about.titles:
        roles = _in_order_of(about, path, table.header.titles, roles)
    else:
        _start(about, table, table.header.titles, roles)
    yield from _blocks(path, table, roles, config, about)


def read_features(
    path: Path, config: DataConfig, spec: Spec, known: About, about: About
) -> Iterator[Block]:
    """The spec's columns of a table, and its label if it has one. `known` is the run's table."""
    wanted = list(spec.columns or [str(number + 1) for number in range(spec.shape[0])])
    table = open_table(path, config, wanted if known.has_header else [])
    titles = table.header.titles
    if not (table.header.is_written and known.has_header):  # then only positions can match
        unlabelled = [title for title in known.titles if title != known.label]
        named = [title for title in unlabelled if title]
        fitting = (t for t in (known.titles, unlabelled, named, wanted) if len(t) == len(titles))
        if not (titles := next(fitting, [])):
            raise InputError(
                f"{path} has {len(table.header.titles)} columns, which are matched by position. "
                f"The run's table had {len(unlabelled or wanted)} beside its label"
            )
    asked = set(column_keys(wanted))
    features = [at for at, key in enumerate(column_keys(titles)) if key in asked]
    if not features:
        raise InputError(f"{path} lacks the column {some(wanted)}, which the run has")
    label, group = _by_name(titles, known.label), _by_name(titles, spec.group)
    roles = _Roles([at for at in features if at != label], label, None, group, needs_label=False)
    if about.titles:
        roles = _in_order_of(about, path, titles, roles)
    else:
        _start(about, table, titles, roles)
        categories = set(column_keys(list(spec.categories)))
        for column, key in zip(
            about.columns, column_keys([c.title for c in about.columns]), strict=True
        ):
            column.is_measured = key not in categories  # a few rows could not show it
        if about.label_column:
            about.label_column.is_measured = bool(spec.target)
    yield from _blocks(path, table, roles, config, about)


def _start(about: About, table: RawTable, titles: list[str], roles: _Roles) -> None:
    about.titles, about.has_header = titles, table.header.is_written
    about.columns = [
        Column(title=titles[at], is_nominal=at in table.nominal) for at in roles.features
    ]
    about.label = None if roles.label is None else titles[roles.label]
    about.label_column = Column(title=about.label or "", is_nominal=roles.label in table.nominal)
    about.owner = None if roles.owner is None else titles[roles.owner]
    about.group = None if roles.group is None else titles[roles.group]


def _by_name(titles: Sequence[str], name: str | None) -> int | None:
    wanted = spellings(name or "")
    return next((at for at, key in enumerate(column_keys(titles)) if key in wanted), None)


def _roles(path: Path, table: RawTable, config: DataConfig, given: Names) -> _Roles:
    titles = table.header.titles
    keys = column_keys(titles)
    named = [at for at, title in enumerate(titles) if title]
    if not named:
        raise InputError(f"{path} has no samples")
    if twice := [key for key, uses in Counter(keys[at] for at in named).items() if uses > 1]:
        raise InputError(
            f"{path}, column {titles[keys.index(twice[0])]}: two columns have this name. Rename "
            "one or, if the first row is a sample, set data.header=false"
        )

    def find(name: str) -> int | None:
        found = find_column([titles[at] for at in named], name)
        return None if found is None else named[found]

    def required(setting: str, name: str | None) -> int | None:
        if name and find(name) is None:
            raise InputError(f"{setting}: {path} has no column {name}")
        return find(name) if name else None

    ignored = [find(name) for name in config.ignore]
    if None in ignored:  # a typo would offload what was meant to stay out
        missing = [name for name, at in zip(config.ignore, ignored, strict=True) if at is None]
        raise InputError(f"data.ignore: {path} has no column {', '.join(missing)}")
    owner = required("partition.column", given.owner)
    group = required("data.group", config.group) if config.group else _by_name(titles, given.group)
    allowed = find(config.offload_allow) if config.offload_allow else None
    taken = {*ignored, owner, group, allowed}
    free = [at for at in named if at not in taken]

    label = None if config.label else _by_name(titles, given.label)
    if label not in free:
        label = find(config.label or "label")
    if label is not None and label == allowed:
        if config.label:
            raise InputError("data.label and offload.allow name the same column")
        label = None
    if label is None and config.label and long_form(titles):
        raise long_form_refusal(path, titles)
    if label is None and (config.label or not free):
        raise InputError(
            f"{path} has no column {config.label or 'label'}; it has "
            f"{', '.join(titles[at] for at in named)!r:.200}. Name the labels' as data.label=NAME"
        )
    label = free[-1] if label is None else label
    return _Roles([at for at in free if at != label], label, owner, group, allowed)


def _in_order_of(about: About, path: Path, titles: list[str], roles: _Roles) -> _Roles:
    own = dict(zip(column_keys([titles[at] for at in roles.features]), roles.features, strict=True))
    first = column_keys([column.title for column in about.columns])
    if differing := sorted(own.keys() ^ set(first)):
        raise InputError(f"{path} differs from the files before it in the column {some(differing)}")
    return replace(roles, features=[own[key] for key in first])


def _blocks(
    path: Path, table: RawTable, roles: _Roles, config: DataConfig, about: About
) -> Iterator[Block]:
    titles, where = table.header.titles, f"{path}, {table.unit}"
    unnamed = [at for at, title in enumerate(titles) if not title]
    labels = [] if roles.label is None else [roles.label]
    feature_cells = CellReader(table, roles.features, where)
    label_cells = CellReader(table, [*roles.features, *labels], where)
    has_unnamed, between = False, 0
    time: TimeColumns | None = None
    is_first = True
    sensor = (long_form(titles) or [None])[0] if config.has_windows and roles.needs_label else None
    sensors: set[str] = set()

    for frame in table.frames(roles.features, roles.needs_label):
        is_empty = _is_empty(frame)
        frame = frame[~is_empty]
        if not len(frame):
            continue
        between += int(is_empty[: np.flatnonzero(~is_empty)[-1]].sum())
        has_unnamed |= bool(frame[unnamed].notna().to_numpy().any())
        if config.is_ordered and is_first:
            taken = roles.label, roles.owner, roles.group, roles.allowed
            others = [at for at in frame if at not in taken]
            time = TimeColumns.find(frame, titles, others)  # type: ignore[arg-type]
            about.time = (titles[time.first] or str(time.first + 1)) if time else None
            about.time_is_number = bool(time and time.number is not None)
        is_first = False
        if time and sensor is not None and sensor in (*roles.features, roles.label):
            sensors.update(names(frame[sensor]))
            if len(sensors - {""}) > 1:
                raise long_form_refusal(path, titles)

        values, classes, has_label = _labels(frame, roles, label_cells, about)
        counts = has_label if roles.needs_label else np.ones(len(frame), dtype=bool)
        if not counts.all():
            place = f"{where} {frame.index[int(counts.argmin())]}, column {about.label}"
            about.first_unlabelled = about.first_unlabelled or place
            about.unlabelled += int((~counts).sum())
        x = np.empty((len(frame), len(roles.features) + 1))
        x[:, -1] = values
        for index, (at, column) in enumerate(zip(roles.features, about.columns, strict=True)):
            if counts.all():
                x[:, index] = feature_cells(frame[at], column)
            else:
                x[counts, index] = feature_cells(frame[at][counts], column)
                x[~counts, index] = feature_cells(frame[at][~counts], column.for_next_file())
        yield Block(
            x,
            classes,
            owners=_members(frame, roles.owner, counts, where, "device in partition.column"),
            groups=_members(frame, roles.group, counts, where, "group in data.group"),
            values=values,
            times=time.seconds(frame, label_cells) if time else None,
            allowed=None if roles.allowed is None else allows(names(frame[roles.allowed])),
        )

    about.notes += table.notes
    for column in filter(None, [*about.columns, about.label_column]):
        if column.gap_words:
            words = some(sorted(column.gap_words))
            count = sum(column.gap_words.values())
            about.notes.append(
                f"{path}: {count:,} cell(s) of {column.title!r} say {words}, and are gaps"
            )
    if lines := table.header.passed_over:
        about.notes.append(
            f"{path}: {lines} row(s) below the header hold no samples, and are taken for units"
        )
    if between and not roles.needs_label:
        about.notes.append(f"{path}: {between:,} empty row(s) among the samples get no prediction")
    if has_unnamed:
        about.notes.append(f"{path}: a column with no name, such as a row index, is left out")


def _labels(
    frame: pd.DataFrame, roles: _Roles, cells: CellReader, about: About
) -> tuple[Array, list[str] | None, Array]:
    """The labels as stored cells and as names, if they can be classes; and which rows have one."""
    if roles.label is None or about.label_column is None:
        return np.full(len(frame), np.nan), [""] * len(frame), np.zeros(len(frame), dtype=bool)
    values = cells(frame[roles.label], about.label_column)
    if len(np.unique(values[values < FIRST_CODE])) > MAX_CLASSES:
        return values, None, ~np.isnan(values)
    classes = names(frame[roles.label])
    if about.label_column.unit or about.label_column.gap_words:
        is_number = values < FIRST_CODE
        classes[is_number], classes[np.isnan(values)] = names(pd.Series(values[is_number])), ""
    return values, classes.tolist(), classes != ""


def _members(
    frame: pd.DataFrame, position: int | None, counts: Array, where: str, kind: str
) -> list[str] | None:
    """Each row's device or group, which every row that `counts` must have."""
    if position is None:
        return None
    found = names(frame[position])
    if (lacks := (found == "") & counts).any():
        raise InputError(f"{where} {frame.index[lacks.argmax()]}: the row has no {kind}")
    return found.tolist()


def _is_empty(frame: pd.DataFrame) -> Array:
    empty = np.ones(len(frame), dtype=bool)
    # Numbers first, since they are the quickest to look at.
    for position in sorted(frame, key=lambda at: frame[at].dtype.kind not in "iuf"):
        values = frame[position][empty]
        empty[empty] = values.isna() if values.dtype.kind in "iuf" else names(values) == ""
        if not empty.any():
            break
    return empty
