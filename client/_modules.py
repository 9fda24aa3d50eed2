"""A resident device takes up its owner's changed modules when the next run begins."""

import importlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_imported: dict[str, tuple[str, object]] = {}  # by name: the file, and its time and size then


@contextmanager
def fresh_modules() -> Iterator[None]:
    """For a block that imports them. If one has changed, all go, as they import each other."""
    if any(_stamp(file) != stamp for file, stamp in _imported.values()):
        for name in _imported:
            sys.modules.pop(name, None)
        _imported.clear()
    importlib.invalidate_caches()  # a file may be new
    before = set(sys.modules)
    try:
        yield
    finally:
        new = _not_installed(set(sys.modules) - before)
        _imported.update({name: (file, _stamp(file)) for name, file in new.items()})


def _not_installed(names: set[str]) -> dict[str, str]:
    """With their Python files."""
    paths = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(filter(None, paths))
    files = {name: getattr(sys.modules[name], "__dict__", {}).get("__file__") for name in names}
    return {
        name: file
        for name, file in files.items()
        if isinstance(file, str)
        and file.endswith(".py")
        and Path(file).is_absolute()
        and not file.startswith(installed)
        and name.partition(".")[0] != "mecfl"
    }


def _stamp(file: str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = Path(file).stat()
        return status.st_mtime_ns, status.st_size
    return None
