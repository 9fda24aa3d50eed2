"""The model in a device's folder. Whenever the process dies, no half of one is there."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from ...common._errors import InputError
from ...common._files import DRAFT, remove_drafts, replace, write_atomically
from ...common._learning.model_card import INCOMING, NAME, ModelCard, newest

_FILES = ("model.pt", NAME)
_DRAFT = f".model{DRAFT}"


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".mecfl.lock"):
            yield
    except OSError as error:
        raise InputError(f"cannot write to out={folder}: {error.strerror or error}") from None


def prepare(folder: Path) -> None:
    """Check the folder, and finish what a killed device left undone in it."""
    if (folder / "config.yaml").exists() and (folder / "summary.json").exists():
        raise InputError(f"out={folder} is the folder of a run; give the device one of its own")
    _refuse_other_model(folder)
    with writing(folder):
        remove_drafts(folder)
        _move_in(folder)


def keep_model(folder: Path, state_dict: bytes, card: bytes) -> None:
    """Two files cannot be replaced in one step, so they first appear together in a subfolder."""
    _refuse_other_model(folder)
    with writing(folder):
        _move_in(folder)
        (draft := folder / _DRAFT).mkdir()
        for name, content in zip(_FILES, (state_dict, card), strict=True):
            write_atomically(draft / name, content)
        replace(draft, folder / INCOMING)
        _move_in(folder)


def _refuse_other_model(folder: Path) -> None:
    if found := [name for name in _FILES if (folder / name).exists()]:
        try:
            ModelCard.read(folder)
        except InputError:
            raise InputError(
                f"out={folder} has a {found[0]} that would be replaced, and no whole {NAME} of "
                f"mecfl's; move {' and '.join(found)} away, or name another folder"
            ) from None


def _move_in(folder: Path) -> None:
    shutil.rmtree(draft := folder / _DRAFT, ignore_errors=True)
    if (incoming := newest(folder)) != folder:
        for name in _FILES:
            write_atomically(folder / name, (incoming / name).read_bytes())
        replace(incoming, draft)
        shutil.rmtree(draft)
