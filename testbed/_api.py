"""mecfl from Python. `mecfl/__init__.py` offers these names, and their docstrings explain them."""

import logging
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..common._errors import InputError, RunError
from ..common._parts import find_user_modules
from ..common._settings.compose import as_override
from ..server._records.console import listening
from ..server._records.damage import whole_devices, whole_rounds
from ..server._records.rows import RoundRecord
from ..server._records.summary import FORMAT, read_summary, runs_in
from ._commands.arguments import Request, requests
from ._notes import showing_notes

if TYPE_CHECKING:
    from torch import nn

Overrides = Sequence[str] | Mapping[str, object]
Folder = str | PathLike[str]


@dataclass(frozen=True)
class RunResult:
    """A run's or a plan's folder.

    Attributes:
        folder: Where its files are.
        summary: The content of summary.json. Its keys name their units.
        rounds: The rows of rounds.csv, as dicts.
        devices: The rows of devices.csv, as dicts.
    """

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    _config_dir: Path | None = field(default=None, repr=False)

    @cached_property
    def rounds(self) -> list[dict[str, Any]]:
        return list(map(asdict, whole_rounds(self.folder, self.summary)))

    @cached_property
    def devices(self) -> list[dict[str, Any]]:
        rounds = whole_rounds(self.folder, self.summary)
        return whole_devices(self.folder, rounds)

    def model(self) -> "nn.Module":
        """The trained module, in evaluation mode. It takes samples as model.json scales them."""
        if self.summary["command"] == "plan":
            raise InputError(f"{self.folder} holds a plan, which trains no model")
        with _calling(None), _as_guest(uses_torch=True):
            from ._trained import Trained

            find_user_modules(self._config_dir)
            model = Trained.read(self.folder).model
            return model.module(model.initial_weights).eval()


@dataclass(frozen=True)
class ComparisonResult:
    """A comparison's folder.

    Attributes:
        folder: Where its files are.
        results: The rows of results.csv, as dicts. Their keys name their units.
        chosen: Each method's tuned settings.
    """

    folder: Path
    results: list[dict[str, Any]] = field(repr=False)
    chosen: dict[str, dict[str, Any]] = field(repr=False)


def run(
    overrides: Overrides = (),
    on_round: Callable[[dict[str, Any]], object] | None = None,
    *,
    config_dir: Folder | None = None,
    config_name: str = "mecfl",
) -> RunResult:
    """As `mecfl run`. `on_round` is given each round's row of rounds.csv as the round ends.

    `overrides` is a list such as `["rounds=5"]`, or a dict such as `{"rounds": 5}`. `config_dir`
    and `config_name` are the command's `--config-dir` and `--config-name`.

    A script needs no main guard, and its logging, signal handlers, random state and Hydra instance
    stay as they were. Torch uses one thread meanwhile, so run one at a time in a process. A class
    that a notebook defines can be named as `model._target_=__main__.Net`, but not in `compare`.
    """
    with _calling(on_round), _as_guest(uses_torch=True):
        from ._commands import run as command

        request = _request(overrides, config_dir, config_name)
        return _run_result(command.main(request), request.config_dir)


def plan(
    overrides: Overrides = (),
    on_round: Callable[[dict[str, Any]], object] | None = None,
    *,
    config_dir: Folder | None = None,
    config_name: str = "mecfl",
) -> RunResult:
    """As `mecfl plan`."""
    with _calling(on_round), _as_guest(uses_torch=False):
        from ._commands import plan as command

        return _run_result(command.main(_request(overrides, config_dir, config_name)))


def compare(
    overrides: Overrides = (), *, config_dir: Folder | None = None, config_name: str = "mecfl"
) -> ComparisonResult:
    """As `mecfl compare`. If it resumes a sweep, it gives a list of them, as `load` does."""
    with _calling(None), _as_guest(uses_torch=False):
        from ._commands import compare as command

        return load(command.main(_request(overrides, config_dir, config_name)))


def load(folder: Folder) -> Any:
    """The `RunResult` or `ComparisonResult` of a folder. A sweep gives a list of them."""
    from ._study.comparison import PLAN
    from ._study.sweep import SWEEP, ComparisonSweep

    path = Path(folder).expanduser().absolute()
    if (path / PLAN).exists():
        return _comparison_result(path)
    if (path / SWEEP).exists():
        return list(map(_comparison_result, ComparisonSweep.open(path).folders))
    runs = runs_in(path)
    return [_run_result(run) for run in runs] if runs and runs != [path] else _run_result(path)


def _run_result(folder: Path, config_dir: Path | None = None) -> RunResult:
    if not (summary := read_summary(folder) if folder.is_dir() else {}):
        raise InputError(f"{folder} is not the folder of a run, a plan, a sweep or a comparison")
    if summary["format"] > FORMAT:
        raise InputError(f"{folder} is of a newer mecfl; upgrade")
    return RunResult(folder, summary, config_dir)


def _comparison_result(folder: Path) -> ComparisonResult:
    from ._study.comparison import Comparison

    found = Comparison.open(folder)
    return ComparisonResult(folder, found.results(), {m: found.chosen(m) for m in found.methods})


def _request(overrides: Overrides, config_dir: Folder | None, config_name: str) -> Request:
    if isinstance(overrides, str):
        raise InputError("give the overrides as a list, such as ['rounds=5'], or as a dict")
    if isinstance(overrides, Mapping):
        overrides = [as_override(key, value) for key, value in overrides.items()]
    folder = None if config_dir is None else Path(config_dir).absolute()
    return requests(list(overrides), config_name, folder, multirun=False)[0]


@contextmanager
def _calling(on_round: Callable[[dict[str, Any]], object] | None) -> Iterator[None]:
    """An exception from `on_round` ends the run, and reaches the caller as it is."""
    raised: list[Exception] = []
    callers_state = random.getstate()  # libraries that mecfl uses draw from Python's generator

    def listener(record: RoundRecord) -> None:
        nonlocal callers_state
        assert on_round
        random.setstate(callers_state)
        try:
            on_round(asdict(record))
            callers_state = random.getstate()
        except Exception as error:
            raised.append(error)
            raise

    try:
        with listening(listener if on_round else None):
            yield
    except RunError:
        if raised:
            raise raised[0] from None
        raise
    finally:
        random.setstate(callers_state)


@contextmanager
def _as_guest(*, uses_torch: bool) -> Iterator[None]:
    """Leave the caller's process as it was. Notes go to its own log handlers, if it has any."""
    path, has_handlers = list(sys.path), logging.getLogger("mecfl").hasHandlers()
    with (
        _one_torch_thread() if uses_torch else nullcontext(),
        nullcontext() if has_handlers else showing_notes(),
    ):
        try:
            yield
        finally:
            sys.path[:] = path


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # see common/_learning/seeding.py
    try:
        yield
    finally:
        torch.set_num_threads(threads)
