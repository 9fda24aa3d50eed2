"""The lines with which a run says what it understood of the user's data."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...common._data.checks.readings import bad_readings, odd_devices
from ...common._data.checks.slips import numbers_as_classes, slips
from ...common._data.dataset import Dataset, blocks
from ...common._data.source_facts import About
from ...common._data.spec import Spec, Window
from ...common._data.spec_from_data import file_axes
from ...common._lines import say
from ...common._settings.learning import DataConfig
from ...common._settings.schema import Config
from ...common._text.names import column_key, some
from .server_data import ServerData

_log = logging.getLogger(__name__)


def announce(config: Config, data: ServerData, quotas: Sequence[int], test_set: str) -> None:
    say(_sizes(config, data, quotas))
    if not config.data.is_public:
        files = _files(data)
        for line in _understood(config.data, data, list(files.values())):
            say(f"  {line}")
        for note in _notes(config, data, files):
            _log.warning("%s", note)
    say(f"Test set: {test_set}")


def _sizes(config: Config, data: ServerData, quotas: Sequence[int]) -> str:
    spec, parts = data.spec, []
    if data.training is not None:
        have = len(data.training)
        room = sum(map(spec.window.rows_for, quotas) if spec.window else quotas)
        unit = "rows" if spec.window else "samples"
        if room < have:
            parts.append(f"{room:,} of {have:,} training {unit} (cell.samples limits them)")
        elif spec.window or config.tests_on_devices:
            parts.append(f"{have:,} {unit} on the devices")
        else:
            parts.append(f"{have:,} training")
    if not config.tests_on_devices:
        parts.append(f"{len(data.test):,} test {'windows' if spec.window else 'samples'}")
    task = "for regression" if spec.target else f"in {len(spec.classes)} classes"
    return f"Data: {' and '.join(parts) or 'on the devices alone'}, {task}"


def _files(data: ServerData) -> dict[str, Dataset]:
    """A data set for each source that was read, the training set's first."""
    test, training = data.test_rows, data.training
    if test is None or training is None:
        return {} if test is None else {"the test set": test}
    if training.about == test.about and len(training.x) == len(test.x):
        is_used = np.zeros(len(test.x), dtype=bool)
        is_used[training.rows] = is_used[test.rows] = True
        return {"the data": replace(test, rows=np.flatnonzero(is_used))}
    return {"the training set": training, "the test set": test}


def _notes(config: Config, data: ServerData, files: dict[str, Dataset]) -> Iterator[str]:
    spec = data.spec
    yield from slips(spec.columns or (), *files.values())
    if spec.columns and not (config.data.task or config.data.described_in):
        yield from numbers_as_classes(spec.classes)
    if data.training is None and data.test_rows is not None and _is_constant(data.test_rows):
        yield (
            "every sample of the server's file has the same features, so its scaling and scores "
            "mean nothing. A server needs no data: leave data.path out, and give devices "
            "disclose=true or the server a data.schema"
        )
    for name, rows in files.items():
        yield from bad_readings(rows, spec, name)
    if data.training is not None:
        yield from odd_devices(data.training, spec)
        if spec.window and config.partition.name in ("shards", "dirichlet"):
            yield f"partition={config.partition.name} is not used: a log is dealt out in stretches"


def _is_constant(data: Dataset) -> bool:
    first = data.take(slice(1))[0]
    return all((data.take(block)[0] == first).all() for block in blocks(data))


def _understood(config: DataConfig, data: ServerData, parts: Sequence[Dataset]) -> Iterator[str]:
    spec, about = data.spec, data.about
    if spec.target:
        why = (
            ""
            if config.task or config.described_in
            else ", as the labels look like measurements (see data.task)"
        )
        yield f"Task: regression{why}"
    else:
        yield f"Classes: {some(spec.classes)}"
    if spec.columns:
        yield from _table(config, spec, about, parts)
    elif len(spec.shape) > 1 and spec.scale != (255,) and not spec.takes_integers:
        yield _channels(spec, about)
    if spec.window:
        yield _windows(spec.window)
    if spec.change:
        yield "Forecast: of the change from the last value (see data.forecast)"
    if config.is_ordered and parts:
        time = about.time
        yield (
            f"Order: by the times in {time!r}, which is no feature" if time else "Order: the file's"
        )
    if spec.takes_integers or spec.input_shape is not None:
        kind = "unscaled integers" if spec.takes_integers else "scaled floats"
        shape = spec.shape if spec.input_shape is None else spec.input_shape
        yield f"Model input: {kind}, in samples of the shape {shape}"


def _windows(window: Window) -> str:
    label = f"{window.horizon:,} row(s) after its last" if window.horizon else "of its last row"
    return f"Windows: {window.rows:,} row(s) every {window.stride:,}, each with the label {label}"


def _table(config: DataConfig, spec: Spec, about: About, parts: Sequence[Dataset]) -> Iterator[str]:
    columns = spec.columns or ()
    if parts and about.has_header:
        yield f"Header: found, and it names {sum(map(bool, about.titles))} columns"
    elif parts:
        yield f"Header: none, so the columns are called 1 to {len(about.titles)} (see data.header)"
    is_guess = (
        not (config.label or config.described_in) and column_key(about.label or "") != "label"
    )
    why = ", the last one (data.label=NAME chooses another)" if is_guess else ""
    yield f"Label: the column {about.label!r}{why}"
    if numbers := [name for name in columns if name not in spec.categories]:
        yield f"Numbers: {some(numbers)}"
    if spec.categories:
        values = sum(map(len, spec.categories.values()))
        yield f"Categories: {some(list(spec.categories))}, with {values} values in all"
    used = set(map(column_key, columns))
    gappy = [
        c for part in parts for c in part.about.columns if c.gaps and column_key(c.title) in used
    ]
    if gappy:
        filler = "the reading before it" if spec.change else "its column's mean"
        yield (
            f"Gaps: {sum(column.gaps for column in gappy):,} missing values, in "
            f"{some(list(dict.fromkeys(column.title for column in gappy)))}. "
            f"A number's gap takes {filler}, and a category's counts as none of them"
        )


def _channels(spec: Spec, about: About) -> str:
    axes = file_axes(len(spec.shape), about)
    if spec.scaled_axis not in axes:
        return "Channels: no axis, so all values share one scale (data.channel_axis chooses one)"
    return (
        f"Channels: axis {axes.index(spec.scaled_axis) + 1}, whose {spec.shape[spec.scaled_axis]} "
        "entries are scaled one by one (data.channel_axis chooses another)"
    )
