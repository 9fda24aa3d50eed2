"""Where mecfl keeps its own files, and how it replaces one safely."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs
from filelock import FileLock

from ._errors import InputError

DRAFT = ".mecfl-draft"  # ends the name of whatever is half written, and of nothing of a user's
_RETRY_AFTER_S = (0.01, 0.05, 0.2, 0.5, 1, 2)


def cache_home() -> Path:
    """The folder for what can be made again: downloads and prepared data."""
    return _home() or platformdirs.user_cache_path("mecfl", appauthor=False)


def state_home() -> Path:
    """The folder for what must not be lost: keys and exposure records."""
    return _home() or platformdirs.user_data_path("mecfl", appauthor=False)


def _home() -> Path | None:
    home = os.environ.get("MECFL_HOME")
    return Path(home).expanduser().absolute() if home else None


def write_atomically(path: Path, content: bytes, *, private: bool = False) -> None:
    """Leave either the old file or the whole new one, whenever the process dies."""
    draft = path.with_name(f".{path.name}.{os.getpid()}{DRAFT}")
    mode = 0o600 if private else 0o666
    draft.unlink(missing_ok=True)
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def replace(draft: Path, path: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either one open."""
    for pause_s in _RETRY_AFTER_S:
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause_s)
    draft.replace(path)


def remove_drafts(folder: Path) -> None:
    """Those that `write_atomically` left when its process was killed."""
    for draft in folder.glob(f".*.[0-9]*{DRAFT}"):
        draft.unlink()


def refuse_to_replace(path: Path, mark: bytes, what: str) -> None:
    """Unless the file is absent or empty, or has near its start the `mark` that mecfl writes."""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(2**16)
        if start and mark not in start:
            raise InputError(
                f"{path} exists and is not {what} that mecfl wrote; move it, or choose another out="
            )


def sync_folder(folder: Path) -> None:
    """Only then does a new name in it outlast a power cut. Windows cannot open a folder."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                raise
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class Record:
    """A file that a cap rests on, so that losing it must never mean counting from nothing.

    A witness beside it tells a record that was removed from one that was never written.
    """

    path: Path
    what: str  # names it in messages, as in "the privacy record"

    @contextmanager
    def locked(self) -> Iterator[bytes | None]:
        """Gives its content, or None if it never had any. No other process gets in meanwhile."""
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(self.path.with_suffix(".lock")):
                if self.path.exists():
                    self._leave_witness()  # an earlier release left none
                    yield self.path.read_bytes()
                elif self._witness.exists():
                    raise self.refusal("is gone")
                else:
                    yield None
        except OSError as error:
            raise InputError(f"cannot keep {self.what}, so nothing is sent: {error}") from None

    def write(self, content: bytes) -> None:
        """Call it while `locked`. The content then outlasts a power cut."""
        write_atomically(self.path, content, private=True)
        sync_folder(self.path.parent)
        self._leave_witness()

    def refusal(self, fault: str = "is damaged or of a newer mecfl") -> InputError:
        return InputError(
            f"{self.what} {self.path} {fault}. Restore it. To count from nothing again instead, "
            f"delete both it and {self._witness.name} beside it"
        )

    @property
    def _witness(self) -> Path:
        return self.path.with_suffix(".witness")

    def _leave_witness(self) -> None:
        if not self._witness.exists():
            note = f"mecfl keeps {self.path.name} here, and notices by this file if it is lost.\n"
            write_atomically(self._witness, note.encode(), private=True)
            for folder in self.path.parents[:3]:  # they may be as new as the record
                with suppress(PermissionError):
                    sync_folder(folder)
