"""Where a local rule's `context.state` lasts from round to round.

The server names the last round that it accepted, and the device goes on from that round's state.
An emulated device ends with its run, so the server keeps its state, for the checkpoint. A real one
keeps it on disk, and never sends it.
"""

import hashlib
import io
import logging
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..common._files import state_home, write_atomically
from ..common._learning.rule_messages import as_array

_FORMAT = 1
_KEPT_RUNS = 8
_STATES = "[0-9a-f]" * 16 + "/[0-9]*.npz"  # within a run's folder

_log = logging.getLogger(__name__)


def encode(state: Mapping[str, Any]) -> bytes:
    """Raises ValueError for a state that cannot be stored."""
    arrays: dict[str, Any] = {"format": _FORMAT}
    for name, value in state.items():
        is_plain = isinstance(value, np.ndarray | np.generic | torch.Tensor | int | float | str)
        if not (is_plain and isinstance(name, str)) or as_array(value).dtype.hasobject:
            raise ValueError(f"context.state[{name!r}] must be a named array, tensor or number")
        arrays[f"{'tensor' if torch.is_tensor(value) else 'plain'}/{name}"] = as_array(value)
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def decode(content: bytes | None) -> dict[str, Any]:
    state: dict[str, Any] = {}
    if content:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            if arrays["format"] > _FORMAT:
                raise ValueError("it is of a newer mecfl")
            for key, array in arrays.items():
                kind, _, name = key.partition("/")
                if kind == "tensor":
                    state[name] = torch.from_numpy(array)
                elif kind == "plain":
                    state[name] = array if array.ndim else array.item()
    return state


class DiskStates:
    """A real device's states in one run: that of its last accepted round, and the newest."""

    def __init__(self, run_id: str, name: str) -> None:
        self._run = state_home() / "rules" / run_id
        self._folder = self._run / hashlib.sha256(name.encode()).hexdigest()[:16]

    def load(self, accepted_round: int) -> dict[str, Any]:
        try:
            return decode(self._path(accepted_round).read_bytes() if accepted_round else None)
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
            _log.warning("the local rule's state is lost, so it starts empty again: %s", error)
            return {}

    def save(self, round_: int, accepted_round: int, content: bytes) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(self._path(round_), content, private=True)
        kept = {self._path(round_), self._path(accepted_round)}
        for path in set(self._folder.glob("[0-9]*.npz")) - kept:
            path.unlink()
        self._run.touch()
        with suppress(OSError):  # another process may be tidying up too
            runs = {path.parents[1] for path in self._run.parent.glob(f"*/{_STATES}")}
            for old in sorted(runs, key=lambda run: -run.stat().st_mtime)[_KEPT_RUNS:]:
                _forget(old)

    def _path(self, round_: int) -> Path:
        return self._folder / f"{round_}.npz"


def _forget(run: Path) -> None:
    """A folder that holds anything else stays."""
    states = list(run.glob(_STATES))
    for path in states:
        path.unlink()
    for folder in (*{path.parent for path in states}, run):
        with suppress(OSError):
            folder.rmdir()
