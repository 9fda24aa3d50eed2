"""The spec of a run, and the data that the server holds itself, if any."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from ...common._data.align import aligned, encoded, known_part
from ...common._data.dataset import Dataset, Samples
from ...common._data.described.named_columns import has_other_label, with_named_columns
from ...common._data.described.schema import read_schema
from ...common._data.described.spec_from_outline import Outline
from ...common._data.labels import require_classes
from ...common._data.load import require_allowed, test_set, training_set
from ...common._data.logs.forecast import learns_change, sizes_of_change, with_change, with_check
from ...common._data.logs.windows import samples_of
from ...common._data.moments import limits
from ...common._data.source_facts import About
from ...common._data.spec import Spec, Window
from ...common._data.spec_from_data import class_shares, describe, is_whole
from ...common._errors import InputError
from ...common._learning.model_card import ModelCard
from ...common._learning.probe import fitted_spec
from ...common._settings.schema import Config

AskDevices = Callable[[], Outline]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ServerData:
    spec: Spec
    about: About
    test_rows: Dataset | None = None
    training: Dataset | None = None  # of emulated devices; a server never sees real devices' data
    check: Samples | None = None  # see `with_check`

    @classmethod
    def read(
        cls, config: Config, has_real_devices: bool, known: ModelCard | None, ask: AskDevices | None
    ) -> Self:
        """The spec is an earlier run's, or else the schema's, the data's, or the devices'."""
        source = config.data
        if known:
            known = _for_this_run(known, config)
        elif source.described_in:
            known = _card_of(read_schema(source.described_in, source), config)
            _check_against_schema(known, config)
        elif source.is_absent:
            assert ask, "only a server may have no data"
            if config.privacy.epsilon:
                raise InputError("a private run needs data.schema, as no device describes its data")
            known = _card_of(ask(), config)
        if known and source.is_absent:
            data = cls(known.spec, known.about)
        else:
            data = cls._from_files(config, has_real_devices, known.spec if known else None)
        spec = data.spec
        if config.model.name == "conv1d" and spec.columns and not spec.window:
            raise InputError("model=conv1d looks at several rows of a table; add data.window=ROWS")
        if not config.tests_on_devices and not len(data.test):
            lacks = (
                f"{spec.window.span:,} rows in a row that end in a label"
                if spec.window
                else "sample"
            )
            advice = "Lower data.window, raise" if spec.window else "Raise"
            raise InputError(
                f"the test set has no {lacks}. {advice} data.test_share, or change data.split"
            )
        return data

    @cached_property
    def test(self) -> Samples:
        assert self.test_rows is not None
        return samples_of(self.test_rows, self.spec.window)

    @classmethod
    def _from_files(cls, config: Config, has_real_devices: bool, known: Spec | None) -> Self:
        source, division = config.data, config.partition
        hold_out = not (has_real_devices or config.tests_on_devices)
        training = None
        if not has_real_devices:
            training = training_set(source, hold_out=hold_out, division=division, known=known)
            require_allowed(training, source)
        test = test_set(source, hold_out=hold_out, division=division, known=known)
        first = test if training is None else training
        spec = known or _described(config, test, training)
        fit = known_part if source.described_in else aligned
        theirs = "the schema" if source.described_in else "the earlier run" if known else None
        test = fit(test, spec, "the test set", theirs or "the training set")
        if training is not None:
            training = fit(training, spec, "the training set", theirs or "the test set")
        if known and not source.described_in:
            spec = spec.changed(shares=class_shares(first, spec.classes))
        check = None
        if training is not None and hold_out:
            training, check = with_check(training, spec)
        elif not config.tests_on_devices:  # the server's file is all that it can check on
            test, check = with_check(test, spec)
        return cls(spec, first.about, test, training, check)


def _described(config: Config, test: Dataset, training: Dataset | None) -> Spec:
    source, first = config.data, test if training is None else training
    labels = first.y[first.has_label(first.rows)]
    if first.labels.dtype.kind != "f":
        require_classes(first, source.path)
    elif not len(labels) or labels.min() == labels.max():
        raise InputError(f"{source.path} has only one number as its label; see data.label")
    spec = describe(test, source, training)
    has_integers = is_whole(encoded(test, spec, "the test set", "the training set"), spec)
    spec = fitted_spec(config.model, spec, test.about, has_integers)
    if training is not None and spec.dtype == "float32":
        # The training set may have bad readings in columns where the test set has none.
        exact = encoded(training, spec, "the training set", "the test set").unscaled()
        spec = spec.changed(limits=limits(exact, spec.scaled_axis) | spec.limits)
    if learns_change(spec, source):
        return with_change(spec, *sizes_of_change(first, source.horizon or 1))
    return spec


def _card_of(outline: Outline, config: Config) -> ModelCard:
    spec = fitted_spec(config.model, outline.spec(config.data), outline.about, outline.is_whole)
    if learns_change(spec, config.data):
        spec = with_change(spec, *outline.changes)
    return ModelCard(spec, outline.about)


def _check_against_schema(card: ModelCard, config: Config) -> None:
    source, titles = config.data, card.about.titles
    with_named_columns(card.spec, titles, source, f"data.schema={source.described_in}")
    if has_other_label(source, card.spec.label, titles):
        _log.warning(
            "data.label=%s holds only for data.path, as the schema names the label %r",
            source.label,
            card.spec.label,
        )


def earlier_card(earlier: ModelCard, config: Config) -> ModelCard:
    """The card of `train.init_from`, with the columns that this run's settings name."""
    spec = earlier.spec.changed(label=earlier.spec.label or earlier.about.label)
    spec = with_named_columns(spec, earlier.about.titles, config.data, "the earlier run")
    return ModelCard(spec, earlier.about)


def require_same_columns(earlier: ModelCard, config: Config) -> None:
    """For a server that knows its devices' data only from `train.init_from`."""
    try:
        earlier_card(earlier, config)
    except InputError as error:
        raise InputError(
            f"{error}. Correct the setting, or take only the weights, with "
            f"train.init_from={config.train.init_from}/model.pt"
        ) from None


def _for_this_run(earlier: ModelCard, config: Config) -> ModelCard:
    def form(window: Window | None) -> object:
        return window and (window.rows, window.horizon)

    spec, source = earlier.spec, config.data
    if form(spec.window) != form(Window.of(source)):
        raise InputError("the earlier run has another data.window or data.horizon")
    if source.task not in (None, spec.task):
        raise InputError(f"the earlier run's task is {spec.task}")
    label = spec.label or earlier.about.label
    missing = source.missing or (spec.missing if source.is_absent else ())
    spec = spec.changed(window=Window.of(source), missing=missing, label=label)
    return ModelCard(spec, earlier.about)
