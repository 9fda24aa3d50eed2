"""Where mecfl keeps its own files, and how it replaces one safely."""

import os
import time
from contextlib import suppress
from pathlib import Path

import platformdirs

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
    draft = path.with_name(f".{path.name}.{os.getpid()}")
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
    for draft in folder.glob(".*.*.[0-9]*"):
        draft.unlink()
