"""The reader for a folder with one subfolder of images for each class."""

import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..._array import Array
from ..._errors import InputError
from ..._settings.learning import DataConfig
from ..._text.names import some
from ..cache import Block, Source, rows_per_block
from ..source_facts import About
from .folders import IMAGE, TEST, TRAIN, named, visible
from .refusals import refuse_by_suffix

_UNREADABLE = (OSError, ValueError, SyntaxError, Image.DecompressionBombError)
_MOST_BAD_SHARE = 0.05
_DIM = 2**12  # 16-bit images that span less keep only 16 greys as bytes
_NEARLY_WHITE = 224
_COLOUR_DEPTH = (
    "some images have 16 bits for each colour, and the lower 8 bits of that depth are lost. To "
    "keep them, save the pixels with numpy.savez(FILE, x=x, y=y)"
)
_WHITE_INK = "some images are white on a transparent ground, and are read as black on white"
_LOOKED_AT = 200  # images, to choose the depth


def image_sources(folder: Path, config: DataConfig) -> dict[str, Source]:
    """The classes may also lie one level down, under such folders as train/ and test/."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; data=image_folder reads FOLDER/CLASS/IMAGE")
    root, folder = folder, _unwrapped(folder)
    parts = [part.name for part in _subfolders(folder)]
    trains = [name for name in named(parts, TRAIN) if _subfolders(folder / name)]
    if not trains:
        return {"train": _labelled(root, folder, config, [])}
    tests = [name for name in named(parts, TEST) if name != trains[0]]
    used = [
        trains[0],
        *[name for name in tests if _has_classes(folder / name, folder / trains[0])][:1],
    ]
    notes = []
    if tests and len(used) == 1:
        notes.append(f"{folder / tests[0]} has no class folders, so a test set is held out instead")
    elif unused := [name for name in parts if name not in used]:
        notes.append(f"{folder}: these folders are not used: {some(unused)}")
    return {
        split: _labelled(root, _unwrapped(folder / name), config, notes)
        for split, name in zip(("train", "test"), used, strict=False)
    }


def unlabelled_images(path: Path, config: DataConfig) -> Source:
    """One image, or all in a folder and its subfolders, whose names may be their classes."""
    images = _images(path, in_classes=False) if path.is_dir() else [path]
    if not images:
        raise InputError(f"{path} has no images")
    root = path if path.is_dir() else path.parent

    def read(about: About) -> Iterator[Block]:
        for files, x, _ in _read(root, images, config, about):
            about.files += [file.relative_to(root).as_posix() for file in files]
            classes = [file.relative_to(root).parts[:-1] or ("",) for file in files]
            yield Block(x, [folders[0] for folders in classes])

    return Source(str(path), images, read)


def _subfolders(folder: Path) -> list[Path]:
    return sorted(part for part in folder.iterdir() if part.is_dir() and visible(part, folder))


def _has_classes(test: Path, train: Path) -> bool:
    """One folder that is named as no class, such as images/, only holds the pictures."""
    own, known = ({part.name for part in _subfolders(_unwrapped(one))} for one in (test, train))
    return bool(_images(test, in_classes=True)) and (len(own) > 1 or own <= known)


def _deeper_classes(folder: Path, images: list[Path]) -> list[str]:
    """The names of folders further down, if several come up again in each class."""
    inner: dict[str, set[str]] = {}
    for parts in (file.relative_to(folder).parts for file in images):
        inner.setdefault(parts[0], set()).update(parts[1:-1][-1:])
    shared = set.intersection(*inner.values())
    return sorted(shared) if len(shared) > 1 else []


def _unwrapped(folder: Path) -> Path:
    """Unpacking an archive often leaves the data in a folder inside one of the same name."""
    inner = _subfolders(folder)
    is_wrapper = len(inner) == 1 and inner[0].name == folder.name and _subfolders(inner[0])
    return inner[0] if is_wrapper else folder


def _files(folder: Path) -> list[Path]:
    # Class folders are often links, which rglob alone would not follow.
    found = (
        file for part in folder.iterdir() for file in (part.rglob("*") if part.is_dir() else [part])
    )
    return sorted(file for file in found if visible(file, folder) and file.is_file())


def _images(folder: Path, in_classes: bool) -> list[Path]:
    images = (file for file in _files(folder) if IMAGE.fullmatch(file.suffix))
    return [file for file in images if file.parent != folder or not in_classes]


def _labelled(root: Path, folder: Path, config: DataConfig, notes: list[str]) -> Source:
    if not (images := _images(folder, in_classes=True)):
        refuse_by_suffix(folder, _files(folder))
        raise InputError(
            f"{folder} has no images in class folders, such as {folder / 'cat' / '1.png'}"
        )

    def read(about: About) -> Iterator[Block]:
        about.notes += notes
        if deeper := _deeper_classes(folder, images):
            about.notes.append(
                f"{folder}: its own folders are the classes, but each goes deeper, into "
                f"{some(deeper)}. If those are the classes, put their folders directly in one"
            )
        if strays := sorted(set(_files(folder)) - set(images)):
            about.notes.append(
                f"{folder}: {len(strays)} files are not images of a class and are left out, "
                f"such as {strays[0].relative_to(folder)}"
            )
        for files, x, as_bytes in _read(folder, images, config, about):
            paths = [file.relative_to(root).as_posix() for file in files]
            about.files += paths
            classes = [file.relative_to(folder).parts[0] for file in files]
            yield Block(
                x, classes, as_bytes=as_bytes, allowed=_allowed(paths, root, config.offload_allow)
            )

    options = (
        config.image_size,
        config.grey,
        config.full_depth,
        config.offload_allow,
        str(root),
        notes,
    )
    return Source(str(folder), images, read, options)


def _allowed(paths: list[str], root: Path, pattern: str | None) -> Array | None:
    """The pattern fits an image's path inside `root`, or a folder that the image is in."""
    if pattern is None:
        return None
    pattern = pattern.removeprefix(f"{root.as_posix()}/").removeprefix("./").removesuffix("/")
    return np.array([fnmatchcase(p, pattern) or fnmatchcase(p, f"{pattern}/*") for p in paths])


def _read(
    folder: Path, images: list[Path], config: DataConfig, about: About
) -> Iterator[tuple[list[Path], Array, Array | None]]:
    """In blocks: the files that can be read, their pixels and, at full depth, their bytes too."""
    is_deep = _needs_depth(images) if config.full_depth is None else config.full_depth
    step = rows_per_block(str(folder), config.image_size**2 * (1 if config.grey else 3))
    bad: list[str] = []
    notes: dict[str, None] = {}
    for start in range(0, len(images), min(step, 256)):
        files, pixels, deep = [], [], []
        for file in images[start : start + min(step, 256)]:
            try:
                with Image.open(file) as opened:
                    if re.search(r"RGBA?;16", str(opened.tile)):
                        notes[_COLOUR_DEPTH] = None
                    image = ImageOps.exif_transpose(opened)
                if _is_white_ink(image):
                    notes[_WHITE_INK] = None
                    image = ImageOps.invert(image.convert("RGBA").getchannel("A"))
                as_bytes = _bytes(image, config)
                deep.append(_full_depth(image, as_bytes) if is_deep else as_bytes)
            except _UNREADABLE as error:
                bad.append(file.relative_to(folder).as_posix())
                if len(bad) > max(2, _MOST_BAD_SHARE * len(images)) or len(bad) == len(images):
                    raise InputError(
                        f"{folder}: too many images cannot be read ({error}). Fix or remove "
                        f"{some(bad)}, and any others like them"
                    ) from None
            else:
                files.append(file)
                pixels.append(as_bytes)
        if files:
            yield files, np.stack(deep), np.stack(pixels) if is_deep else None
    about.notes += [f"{folder}: {note}" for note in notes]
    if bad:
        about.notes.append(f"{folder}: these images cannot be read, and are left out: {some(bad)}")


def _needs_depth(images: list[Path]) -> bool:
    """Whether bytes would lose the picture: it has floats, or uses little of its 16 bits."""
    ends = []
    for file in images[:: len(images) // _LOOKED_AT + 1]:
        with suppress(*_UNREADABLE), Image.open(file) as image:
            if image.mode == "F":
                return True
            if image.mode.startswith("I"):
                values = np.asarray(image)
                ends += [int(values.min()), int(values.max())]
    return bool(ends) and (max(ends) - min(ends) < _DIM or min(ends) < 0 or max(ends) >= 2**16)


def _is_white_ink(image: Image.Image) -> bool:
    """Whether all of its picture is in its transparency, and would vanish on a white ground."""
    if not image.has_transparency_data or image.mode.startswith("I"):
        return False
    pixels = np.asarray(image.convert("RGBA"))
    is_drawn = pixels[..., 3] > 0
    return bool(np.ptp(pixels[..., 3]) and pixels[is_drawn, :3].min() >= _NEARLY_WHITE)


def _bytes(image: Image.Image, config: DataConfig) -> Array:
    if image.mode.startswith("I"):  # Pillow would clip 16-bit grey to white
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    pixels = np.asarray(
        image.convert("L" if config.grey else "RGB").resize([config.image_size] * 2)
    )
    return pixels[None] if config.grey else pixels.transpose(2, 0, 1)


def _full_depth(image: Image.Image, as_bytes: Array) -> Array:
    """As floats, on a scale where the white of an 8-bit or a 16-bit image is 1."""
    if not re.match("[FI]", image.mode):
        return as_bytes / np.float32(255)
    values = np.asarray(image, dtype=np.float32) / np.float32(1 if image.mode == "F" else 65535)
    if not np.isfinite(values).all():
        raise ValueError("it has NaN or an infinite value")
    resized = np.asarray(Image.fromarray(values).resize(as_bytes.shape[1:]))
    return np.broadcast_to(resized, as_bytes.shape)
