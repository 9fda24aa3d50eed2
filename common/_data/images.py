"""The reader for a folder with one subfolder of images for each class."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from .._array import Array
from .._errors import InputError
from .._settings.schema import DataConfig
from .cache import Block, Source, rows_per_block

_SUFFIX = re.compile(r"\.(png|jpe?g|jfif|bmp|gif|tiff?|webp|p[pg]m)", re.IGNORECASE)
_LITTER = {"thumbs.db", "desktop.ini", "__macosx"}

_log = logging.getLogger(__name__)


def image_sources(folder: Path, config: DataConfig) -> dict[str, Source]:
    """The classes may also lie one level down, under train/ and test/ or val/."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; data=image_folder reads FOLDER/CLASS/IMAGE")
    parts = {part.name.lower(): part for part in folder.iterdir() if part.is_dir()}
    in_train = parts["train"].iterdir() if "train" in parts else ()
    if not any(_visible(part, folder) and part.is_dir() for part in in_train):
        return {"train": _source(folder, config)}
    tests = [parts[name] for name in ("test", "val", "valid", "validation") if name in parts]
    splits = zip(("train", "test"), [parts["train"], *tests], strict=False)
    return {split: _source(part, config) for split, part in splits}


def _visible(path: Path, folder: Path) -> bool:
    return not any(
        p.startswith(".") or p.lower() in _LITTER for p in path.relative_to(folder).parts
    )


def _source(folder: Path, config: DataConfig) -> Source:
    # Class folders are often links, which rglob alone would not follow.
    found = (
        file for part in folder.iterdir() for file in (part.rglob("*") if part.is_dir() else [part])
    )
    files = sorted(file for file in found if _visible(file, folder) and file.is_file())
    images = [file for file in files if _SUFFIX.fullmatch(file.suffix) and file.parent != folder]
    if not images:
        raise InputError(
            f"{folder} has no images in class folders, such as {folder / 'cat' / '1.png'}"
        )

    def read() -> Iterator[Block]:
        if strays := sorted(set(files) - set(images)):
            _log.warning(
                "%s: %d files are not images of a class and are left out, such as %s",
                folder, len(strays), strays[0].relative_to(folder),
            )  # fmt: skip
        step = rows_per_block(str(folder), config.image_size**2 * (1 if config.grey else 3))
        for start in range(0, len(images), step):
            batch = images[start : start + step]
            x = np.stack([_pixels(file, config.image_size, config.grey) for file in batch])
            yield Block(x, [file.relative_to(folder).parts[0] for file in batch])

    return Source(str(folder), images, read, (config.image_size, config.grey))


def _pixels(path: Path, size: int, grey: bool) -> Array:
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
        if image.mode.startswith("I"):  # Pillow would clip 16-bit grey to white
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        pixels = np.asarray(image.convert("L" if grey else "RGB").resize((size, size)))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the image {path}: {error}. Fix or remove it") from None
    return pixels[None] if grey else pixels.transpose(2, 0, 1)
