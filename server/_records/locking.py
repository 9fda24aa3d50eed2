"""Getting a folder for a run, so that no other run can write to it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from ...common._errors import InputError
from ...common._settings.schema import Config
from . import checkpoint
from .config_file import write_config
from .run_folder import BEFORE_ROUND_1, LOG
from .summary import read_summary

_LOCK = ".lock"


def new_folder(out: Path | None, *, is_for_one_run: bool = False) -> Path:
    """Reserve `out`, or a new folder under runs/, so that no other run can take it."""
    if out and not _reserve(out):
        can_resume = is_for_one_run and _can_resume(out)
        or_resume = f", or continue it with resume={out}" if can_resume else ""
        raise InputError(f"out={out} is not empty; name a new folder{or_resume}")
    stem = Path("runs").absolute() / datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    names = (stem if n == 1 else Path(f"{stem}_{n}") for n in count(1))
    return out or next(folder for folder in names if _reserve(folder))


@contextmanager
def locked_folder(config: Config) -> Iterator[Path]:
    """Lock the run's folder during the block. A new folder is removed if the input is wrong."""
    path = config.resume or new_folder(config.out, is_for_one_run=True)
    try:
        with FileLock(path / _LOCK, timeout=0):
            if not config.resume:
                write_config(path, config)  # first, so that even an early kill can be resumed
            yield path
    except Timeout:
        raise InputError(f"{path} is in use by a run that is still going") from None
    except InputError:
        if not config.resume and not (path / checkpoint.NAME).exists():
            for name in (*BEFORE_ROUND_1, _LOCK):
                (path / name).unlink(missing_ok=True)
            with suppress(OSError):
                path.rmdir()
        raise


def _can_resume(folder: Path) -> bool:
    with suppress(InputError):  # a resume writes a damaged summary anew
        if read_summary(folder).get("command") in ("plan", "app"):
            return False
    return (folder / "config.yaml").exists()


def _reserve(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.iterdir()):
            with suppress(FileExistsError):
                (folder / LOG).touch(exist_ok=False)
                return True
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; choose another out="
        ) from None
    return False
