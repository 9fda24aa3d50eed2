"""What a run's test set is, and so what its score means."""

from typing import Any

import numpy as np

from ...common._data.checks.interleaving import interleaved
from ...common._data.checks.leaks import NEIGHBOURS, depends_on_neighbours, giveaways
from ...common._data.dataset import Dataset
from ...common._data.load import has_own_test_set
from ...common._data.logs.split import groups_of
from ...common._settings.schema import Config
from ...common._text.names import some
from .server_data import ServerData


def about_the_test(config: Config, data: ServerData) -> dict[str, Any]:
    """For summary.json. The `split` is `given` if nothing is held out."""
    source, spec = config.data, data.spec
    split: str = source.split_by
    if config.tests_on_devices:
        test_set = _on_devices(config)
    elif data.training is None or (
        has_own_test_set(source, config.partition) and not source.validation
    ):
        split, test_set = "given", _given(config, has_check=data.check is not None)
    else:
        test_set = _held_out(config, data)
    warnings: list[str] = []
    rows = data.test_rows if data.training is None else data.training
    if rows is not None and not source.is_public:
        warnings += giveaways(rows, spec)
        warnings += interleaved(rows, spec)
        if split == "random" and not warnings and depends_on_neighbours(rows, spec):
            warnings.append(NEIGHBOURS)
    return {
        "task": spec.task,
        "split": split,
        "test_set": test_set,
        "tested_on": "devices" if config.tests_on_devices else "server",
        "warnings": warnings,
        "class_weights": config.train.class_weights,
    }


def _on_devices(config: Config) -> str:
    share = f"{config.data.test_share:.0%}"
    return {
        "random": f"a random {share} of each device's samples, so the score is for more like these",
        "time": f"the last {share} of each device's own rows, so the score is for its later rows",
        "group": f"{share} of the groups on each device, so the score is for groups never seen",
    }[config.data.split_by]


def _given(config: Config, has_check: bool) -> str:
    source = config.data
    if source.path is None:
        return f"the one that comes with {source.name}"
    if source.test_path or has_own_test_set(source, config.partition):
        whose = source.test_path.name if source.test_path else f"the one in {source.path.name}"
        return f"{whose}, so the score is for data like that"
    but = " but its last rows, which check the forecast" if has_check else ""
    return f"all of the server's {source.path.name}{but}, so the score is for data like that"


def _held_out(config: Config, data: ServerData) -> str:
    source, test, training = config.data, data.test_rows, data.training
    assert test is not None and training is not None
    share = f"{source.test_share if data.check else len(test) / (len(test) + len(training)):.0%}"
    unit = "rows" if data.spec.columns else "samples"
    of_what = f"the training {unit}" if source.validation else f"the {unit}"
    column = test.about.group or test.about.owner or config.partition.column
    kind = f"values of {column!r}" if column else "files"
    tested, trained = _present_groups(test), _present_groups(training)
    if source.split_by == "group":
        return (
            f"all {unit} of {len(tested)} of the {len(tested) + len(trained)} {kind} "
            f"({some(tested)}), so the score is for ones that the model has never seen"
        )
    same = ""
    if len(tested) > 1:
        same = (
            f" of the same {len(tested)} {kind} that it trains on, and not for new ones "
            "(see data.split=group)"
        )
    if source.split_by == "time":
        each = " in each group" if same else ""
        return f"the last {share} of {of_what}{each}, so the score is for later {unit}{same}"
    return f"a random {share} of {of_what}, so the score is for more {unit}{same or ' like these'}"


def _present_groups(data: Dataset) -> list[str]:
    groups, names = groups_of(data)
    return [] if groups is None else [names[at] for at in np.flatnonzero(np.bincount(groups))]
