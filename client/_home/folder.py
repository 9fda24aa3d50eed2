"""The model in a device's folder. Whenever the process dies, no half of one is there."""

import logging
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
PREVIOUS = "previous"
_MARK = ".mecfl-previous"  # without it, a model in that folder is the owner's own

_log = logging.getLogger(__name__)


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
        if (folder / PREVIOUS / _MARK).exists():
            remove_drafts(folder / PREVIOUS)
            _move_in(folder / PREVIOUS)


def keep_model(folder: Path, state_dict: bytes, card: bytes) -> None:
    """The model that was there goes to previous/."""
    _refuse_other_model(folder)
    with writing(folder):
        _move_in(folder)
        if (folder / "model.pt").exists():
            _keep_previous(folder, state_dict)
        _put(folder, state_dict, card)


def _keep_previous(folder: Path, new: bytes) -> None:
    previous = folder / PREVIOUS
    is_taken = previous.is_file() or any((previous / name).exists() for name in _FILES)
    if is_taken and not (previous / _MARK).exists():
        _log.warning("%s is not mecfl's, so the earlier model is not kept there", previous)
        return
    old = [(folder / name).read_bytes() for name in _FILES]
    if old[0] != new:  # a resumed run may deliver the same model again
        previous.mkdir(exist_ok=True)
        (previous / _MARK).touch()
        _move_in(previous)
        _put(previous, *old)


def _put(folder: Path, *contents: bytes) -> None:
    """Two files cannot be replaced in one step, so they first appear together in a subfolder."""
    (draft := folder / _DRAFT).mkdir()
    for name, content in zip(_FILES, contents, strict=True):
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
