"""A device's samples for a run: its owner's, or its share of a data set."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..common._array import Array
from ..common._cost.profile import Profile
from ..common._data.align import MismatchError, aligned, known_part
from ..common._data.cache import prepared
from ..common._data.checks.interleaving import interleaved
from ..common._data.checks.leaks import NEIGHBOURS, depends_on_neighbours
from ..common._data.checks.readings import bad_readings, far_columns
from ..common._data.dataset import Dataset, Samples
from ..common._data.described.device_description import Description, description_of
from ..common._data.load import require_allowed, split_off, training_set
from ..common._data.logs.forecast import with_check
from ..common._data.logs.split import HoldOut
from ..common._data.logs.windows import samples_of
from ..common._data.partition import for_newcomer, shares_of
from ..common._data.readers.roles import Names
from ..common._data.sources import find_sources
from ..common._data.spec import Window
from ..common._errors import InputError
from ..common._protocol.messages import Inquiry, Job
from ..common._settings.learning import DataConfig
from ..common._text.names import column_key, column_keys
from ._declining import DeclinedError, Reason, declining
from ._private_rows import note_unused_times, private_rows

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceData:
    rows: Dataset  # that it trains on
    samples: Samples  # those rows, or the windows over them
    test: Samples  # which it never trains on or offloads
    recorded: Dataset  # what its exposure record is kept for
    places: Array | slice  # of `rows` in `recorded`
    has_label: Array | None = None  # of each row of a private device's file; see `private_rows`
    check: Samples | None = None  # of a forecast that is tested on the devices; see `with_check`

    @property
    def allowed(self) -> Array | None:
        """Which of `rows` may leave, if they are marked."""
        return None if self.rows.allowed is None else self.rows.allowed[self.rows.rows]

    @property
    def usable(self) -> Array:
        """Which of `samples` can be learnt from."""
        if self.has_label is None:
            return np.ones(len(self.samples), dtype=bool)
        return self.has_label[self.samples.label_rows]


class SharedData:
    """A data set that is divided among the cell's devices."""

    def __init__(self, source: DataConfig, job: Job, *, hold_out: bool) -> None:
        """`hold_out` leaves out the rows that the server tests on."""
        self._job = job
        rows = training_set(source, hold_out=hold_out, division=job.partition, known=job.spec)
        self._rows = _fitted(rows, job, "the training set")
        if hold_out:
            self._rows = with_check(self._rows, job.spec)[0]
        quotas = [quota for quota, devices in job.quotas for _ in range(devices)]
        self._shares = shares_of(self._rows, quotas, job.partition, job.spec.window, job.seed)

    def of(self, assumed: Profile) -> DeviceData:
        shares, job = self._shares, self._job
        if assumed.index < len(shares):
            share = shares[assumed.index]
        else:
            share = for_newcomer(len(self._rows), shares, assumed.samples, job.seed, assumed.name)
        if job.hold_out and job.hold_out.split == "time":  # a share is shuffled
            share = np.sort(share)
        rows, test = _split(self._rows.subset(share), job.hold_out, job.spec.window)
        rows, check = with_check(rows, job.spec) if job.hold_out else (rows, None)
        samples, tested = (samples_of(part, job.spec.window) for part in (rows, test))
        return DeviceData(rows, samples, tested, rows, slice(None), check=check)


def own_data(source: DataConfig, job: Job) -> DeviceData:
    spec, mine = job.spec, _name(source)
    with _reading():
        hold_out = _own_hold_out(source, job.hold_out)
        source = _for_run(source, spec.task, spec.window, spec.missing, hold_out)
        stored = as_stored(source)
        names = _servers_names(stored, spec.label, spec.group)
        rows = _fitted(training_set(source, hold_out=False, known=spec, names=names), job, mine)
        require_allowed(rows, source)
        if len(rows.x) != len(stored.x):  # a log has grown meanwhile
            stored = as_stored(source)
        notes = far_columns(rows, spec, mine), bad_readings(rows, spec, mine)
        for note in chain(*notes, interleaved(rows, spec)):
            _log.warning("%s", note)
        if hold_out and hold_out.split == "random" and depends_on_neighbours(rows, spec):
            _log.warning("%s", NEIGHBOURS)
        rows, test = _split(rows, hold_out, spec.window)
        rows, check = with_check(rows, spec) if hold_out else (rows, None)
    samples = samples_of(rows, spec.window)
    if spec.window and not len(samples):
        _log.warning("%s has no %d rows in a row that end in a label", mine, spec.window.span)
    return DeviceData(rows, samples, samples_of(test, spec.window), stored, rows.rows, check=check)


def private_data(source: DataConfig, job: Job) -> DeviceData:
    """An owner's data under differential privacy. No value in it changes what the server hears."""
    spec, window = job.spec, job.spec.window
    with declining(Reason.OTHER_DATA):  # a second reason could tell of a row
        hold_out = _own_hold_out(source, job.hold_out)
        for_run = _for_run(source, spec.task, window, spec.missing, hold_out)
        # By the owner's settings alone, so it has times only if the owner calls it a log.
        stored = as_stored(source)
        rows, has_label = private_rows(stored, for_run, spec, _name(source))
        # A split by class would let one label move other rows.
        blind = _split(replace(rows, labels=np.zeros_like(rows.labels)), hold_out, window)
    rows, test_rows = (replace(part, labels=rows.labels) for part in blind)
    test = samples_of(test_rows, window)
    test = test.subset(has_label[test.label_rows])
    if for_run.is_ordered and not source.is_ordered:
        with suppress(Exception):  # the times must not make anything fail
            note_unused_times(as_stored(for_run), _name(source))
    return DeviceData(rows, samples_of(rows, window), test, stored, rows.rows, has_label)


def as_stored(source: DataConfig) -> Dataset:
    """Every row of an owner's file, or folder of files. Nothing that a server sends changes it."""
    sources = find_sources(source.model_copy(update={"split": source.split or "random"}), None)
    if "train" not in sources:
        raise InputError(f"{source.path} has a test set but no training set")
    data = prepared(sources["train"])
    require_allowed(data, source)
    return data


def described(source: DataConfig, inquiry: Inquiry) -> Description:
    """Of the rows that the device would train on."""
    with _reading():
        hold_out = _own_hold_out(source, inquiry.hold_out)
        source = _for_run(source, inquiry.task, inquiry.window, inquiry.missing, hold_out)
        stored = as_stored(source)
        names = _servers_names(stored, inquiry.label, inquiry.group)
        own = set(column_keys(stored.about.titles)) - set(column_keys(source.ignore))
        named = {
            key: [*getattr(source, key), *(name for name in theirs if column_key(name) in own)]
            for key, theirs in (("ignore", inquiry.ignore), ("categories", inquiry.categories))
        }
        source = source.model_copy(update=named)
        rows = training_set(source, hold_out=False, names=names)
        return description_of(_split(rows, hold_out, inquiry.window)[0], source)


@contextmanager
def _reading() -> Iterator[None]:
    with declining(Reason.UNREADABLE_DATA):
        try:
            yield
        except MismatchError as error:
            raise DeclinedError(Reason.OTHER_DATA, str(error)) from None


def _name(source: DataConfig) -> str:
    return f"the device's {source.path.name if source.path else source.name}"


def _fitted(rows: Dataset, job: Job, mine: str) -> Dataset:
    if job.skips_unknown:
        return known_part(rows, job.spec, mine, "the run")
    return aligned(rows, job.spec, mine, "the server's test set")


def _split(
    rows: Dataset, hold_out: HoldOut | None, window: Window | None
) -> tuple[Dataset, Dataset]:
    return split_off(rows, hold_out, window) if hold_out else (rows, rows.subset(slice(0)))


def _own_hold_out(source: DataConfig, servers: HoldOut | None) -> HoldOut | None:
    return servers and servers.model_copy(update={"split": source.split or servers.split})


def _for_run(
    source: DataConfig,
    task: str | None,
    window: Window | None,
    missing: Sequence[str],
    hold_out: HoldOut | None,
) -> DataConfig:
    """The server says what a sample is. An owner who has said otherwise is not overruled."""
    run = {
        "task": task or source.task,
        "window": window and window.rows,
        "stride": window and window.stride,
        "horizon": (window and window.horizon) or None,
    }
    for key, value in run.items():
        if getattr(source, key) not in (None, value):
            raise MismatchError(
                f"the device has data.{key}={getattr(source, key)}, but the run has "
                f"{value or 'none'}; leave it out on the device"
            )
    split = hold_out.split if hold_out else "random"
    return source.model_copy(update=run | {"missing": [*source.missing, *missing], "split": split})


def _servers_names(stored: Dataset, label: str | None, group: str | None) -> Names:
    """Only those that change how the file is read, since each way has its own copy in the cache."""
    features, titles = column_keys(stored.columns or ()), column_keys(stored.about.titles)
    is_moved = column_key(label or "") in features
    has_group = bool(group) and column_key(group or "") in titles
    return Names(label=label if is_moved else None, group=group if has_group else None)
