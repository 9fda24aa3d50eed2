"""The data sets that mecfl can get by name."""

import contextlib
import io
import logging
import socket
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..._errors import DownloadError, InputError
from ..._files import cache_home, replace
from ..._settings.learning import DataConfig
from ..cache import Block, Source
from ..source_facts import About
from .arrays import channels_first, idx_sources, npz_sources

_IDX_FILES = tuple(
    f"{split}-{kind}-ubyte"
    for split in ("train", "t10k")
    for kind in ("images-idx3", "labels-idx1")
)
_CIFAR_FILES = (*(f"data_batch_{n}" for n in range(1, 6)), "test_batch", "batches.meta")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Download:
    torchvision_class: str
    folder: str  # under data.root, where torchvision puts it
    files: tuple[str, ...]

    def is_in(self, root: Path) -> bool:
        folder = root / self.folder
        return all((folder / f).is_file() or (folder / f"{f}.gz").is_file() for f in self.files)


_DOWNLOADS = {
    "mnist": _Download("MNIST", "MNIST/raw", _IDX_FILES),
    "fashion_mnist": _Download("FashionMNIST", "FashionMNIST/raw", _IDX_FILES),
    "cifar10": _Download("CIFAR10", "cifar-10-batches-py", _CIFAR_FILES),
}


def public_sources(config: DataConfig) -> dict[str, Source]:
    if config.name == "digits":
        return npz_sources(Path(__file__).parents[1] / "digits.npz")
    download = _DOWNLOADS[config.name]
    root = config.root or cache_home() / "downloads"
    for above in root.parents:  # the user may have named the data set's own folder
        if (above / download.folder).is_relative_to(root) and download.is_in(above):
            root = above
    if not download.is_in(root):
        _fetch(download, root)
    if config.name == "cifar10":
        return {split: _cifar_source(root, split) for split in ("train", "test")}
    return idx_sources(root / download.folder)


def _torchvision(name: str, root: Path | str, **options: bool) -> Any:
    from torchvision import datasets  # 2 s, and it fails beside some builds of torch

    return getattr(datasets, name)(str(root), **options)


def _fetch(download: _Download, root: Path) -> None:
    """Download beside the final place and then move, so that no process reads half a file."""
    target, timeout_s = root / download.folder, socket.getdefaulttimeout()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".mecfl.lock"):
            if download.is_in(root):
                return
            _log.warning("downloading %s to %s", download.torchvision_class, target)
            socket.setdefaulttimeout(30)
            with tempfile.TemporaryDirectory(dir=root, prefix=".download") as draft:
                with contextlib.redirect_stdout(io.StringIO()):
                    _torchvision(download.torchvision_class, draft, download=True)
                target.mkdir(parents=True, exist_ok=True)
                for name in download.files:
                    if not (target / name).exists():  # it may be the user's
                        replace(Path(draft, download.folder, name), target / name)
    except Exception as error:  # torchvision has no error class of its own
        cause = " ".join(str(error).split()) or type(error).__name__  # a part for each mirror
        raise DownloadError(
            f"cannot download {download.torchvision_class} ({cause}). Try again, or put "
            f"{', '.join(download.files)} in {target}, or set data.root to the folder that holds "
            f"{download.folder}"
        ) from None
    finally:
        socket.setdefaulttimeout(timeout_s)


def _cifar_source(root: Path, split: str) -> Source:
    folder = root / _DOWNLOADS["cifar10"].folder

    def read(about: About) -> Iterator[Block]:
        try:  # torchvision checks the files' digests before it unpickles them
            data = _torchvision("CIFAR10", root, train=split == "train")
        except (RuntimeError, ImportError) as error:
            raise InputError(
                f"cannot read {folder} ({error}); delete it to download it again"
            ) from None
        yield Block(
            channels_first(data.data, about), [data.classes[target] for target in data.targets]
        )

    return Source(f"{folder} ({split})", [folder / name for name in _CIFAR_FILES], read)
