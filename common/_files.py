"""Where mecfl keeps its own files, and how it replaces one safely."""

import os
from pathlib import Path

import platformdirs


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
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path) -> None:
    """Those that `write_atomically` left when its process was killed."""
    for draft in folder.glob(".*.*.[0-9]*"):
        draft.unlink()
