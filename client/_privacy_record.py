"""The record of the noisy steps that a device has ever taken, in each run."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Literal

from ..common._files import Record, state_home
from ..common._learning.privacy.accountant import Steps, epsilon_of
from ..common._protocol.join import read_join
from ..common._settings.fields import Checked
from ._owner import Owner

Runs = dict[str, list[Steps]]  # by the run's id


class _PrivacyFile(Checked):
    format: Literal[1]
    runs: Runs


def record_path(owner: Owner) -> Path:
    """All of an owner's files share one record, so no copy or edit of a file starts afresh."""
    assert owner.join
    name = f"public/{read_join(owner.join).name}" if owner.data.is_public else "own"
    return state_home() / "privacy" / f"{name}.json"


def total_epsilon(owner: Owner) -> float:
    """Of all runs, for the owner alone."""
    with editing(record_path(owner)) as runs:
        return epsilon_of(chain(*runs.values()), owner.privacy.budget_delta)


@contextmanager
def editing(path: Path) -> Iterator[Runs]:
    """What the block adds is on disk when it ends. No other process gets in between."""
    record = Record(path, "the privacy record")
    with record.locked() as content:
        try:
            before = {} if content is None else _PrivacyFile.model_validate_json(content).runs
        except ValueError:
            raise record.refusal() from None
        yield (runs := before.copy())
        if runs != before:
            text = json.dumps(_PrivacyFile(format=1, runs=runs).model_dump(), indent=1)
            record.write(f"{text}\n".encode())
