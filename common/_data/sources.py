"""From a path to the reader for it. Readers are imported late, because their libraries are slow."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from .._errors import InputError
from .._settings.learning import NO_PATH, DataConfig, PartitionConfig
from .._text.names import some
from .cache import Block, Source
from .readers.arrays import idx_sources, npz_sources
from .readers.folders import IMAGE, TEST, TRAIN, data_files, named, stem
from .readers.public import public_sources
from .readers.refusals import refuse_by_suffix
from .readers.roles import Names
from .source_facts import About


def find_sources(
    config: DataConfig, division: PartitionConfig | None, names: Names | None = None
) -> dict[str, Source]:
    """The training set, the test set or both, under the keys "train" and "test"."""
    if config.is_absent:
        raise InputError(NO_PATH)
    if config.path is None:
        if division and division.is_given:
            raise InputError(f"partition={division.name} needs data of your own, at data.path")
        return public_sources(config)
    names = replace(names or Names(), owner=division.column if division else None)
    if division and division.name == "files":
        sources = {"train": _files_source(config.path, config, names)}
    else:
        sources = _sources(config.path, config, names)
    if config.test_path:
        tests = _sources(config.test_path, config, _for_test(config, names))
        sources["test"] = tests.get("test") or tests["train"]
    return sources


def _for_test(config: DataConfig, names: Names) -> Names:
    """A test set need not say which device a row is from. If it does, no window spans two."""
    return Names(None, names.label, names.group or (names.owner if config.has_windows else None))


def kind_of(path: Path) -> str:
    """The choice of `data` that reads this path. For a folder of tables it is "files"."""
    if not path.exists():
        raise InputError(f"there is no {path}; check the path")
    if path.is_dir():
        if any(re.search(r"idx\d.[a-z]+(\.gz)?$", file.name, re.I) for file in path.iterdir()):
            return "idx"
        has_images = any(IMAGE.fullmatch(file.suffix) for file in path.glob("*/**/*"))
        return "files" if data_files(path)[0] and not has_images else "image_folder"
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith(".npy") for name in archive.namelist()):
                return "npz"
    if IMAGE.fullmatch(path.suffix):
        return "image_folder"
    return "npz" if path.suffix.lower() in (".npy", ".npz") else "csv"


def _sources(path: Path, config: DataConfig, names: Names) -> dict[str, Source]:
    if not path.exists():
        raise InputError(f"there is no {path}; check data.path and data.test_path")
    kind = kind_of(path) if config.name == "auto" else config.name
    if kind == "files":
        return _folder_sources(path, config, names)
    if kind == "csv":
        return {"train": _table_source(path, config, names)}
    if kind == "npz":
        if path.suffix.lower() == ".npy":
            raise InputError(f"{path} has no labels; save both with numpy.savez(FILE, x=x, y=y)")
        return npz_sources(path, names.owner, config.offload_allow)
    if names.owner:
        raise InputError(f"partition=column needs a table or an .npz file, which {path} is not")
    if kind == "idx":
        return idx_sources(path)
    from .readers.images import image_sources

    return image_sources(path, config)


def _table_source(path: Path, config: DataConfig, names: Names) -> Source:
    if not path.is_file():
        raise InputError(f"{path} is not a file; for a folder of tables, add partition=files")

    def read(about: About) -> Iterator[Block]:
        from .readers.table import read_table

        return read_table(path, config, names, about)

    form = config.encoding, config.header, config.sheet
    options = (
        config.label,
        config.ignore,
        config.group,
        config.offload_allow,
        config.is_ordered,
        config.has_windows,
        names,
        form,
    )
    return Source(str(path), [path], read, options)


def _folder_sources(folder: Path, config: DataConfig, names: Names) -> dict[str, Source]:
    """A folder with one table, with one for training and one for testing, or with many logs."""
    files = [file.name for file in data_files(folder)[0]]
    if len(files) == 1:
        return _sources(folder / files[0], config, names)
    trains, tests = named(files, TRAIN), named(files, TEST)
    if len(files) == 2 and len(trains) == len(tests) == 1 and trains != tests:
        test = _sources(folder / tests[0], config, _for_test(config, names))
        train = _sources(folder / trains[0], config, names)
        return {"train": train["train"], "test": test.get("test") or test["train"]}
    if (config.has_windows or config.split) and not names.owner:
        return {"train": replace(_files_source(folder, config, names), may_be_one_log=True)}
    raise InputError(
        f"{folder} holds {some(files)}. Name one as data.path, or add partition=files to give "
        "each to a device"
    )


def _files_source(folder: Path, config: DataConfig, names: Names) -> Source:
    files, others = data_files(folder) if folder.is_dir() else ([], [])
    files = [file for file in files if file != config.test_path]
    if not files:
        refuse_by_suffix(folder, others)
        raise InputError(f"partition=files needs a folder of tables or .npz files, unlike {folder}")
    parts = {}
    for file in files:
        if not (part := _sources(file, config, replace(names, owner=None)).get("train")):
            raise InputError(f"{file} has a test set but no training set")
        parts[file] = part
    return joined(folder, parts, others)


def joined(folder: Path, parts: dict[Path, Source], others: Sequence[Path]) -> Source:
    """A folder's files as one source, in which each file's name owns its samples."""
    files = list(parts)
    is_unique = len(set(map(stem, files))) == len(files)

    def read(about: About) -> Iterator[Block]:
        abouts: list[About] = []
        starts, rows, first_form = {}, 0, None
        for file, part in parts.items():
            abouts.append(abouts[0].for_next_file() if abouts else About())
            starts[file.name] = rows
            for block in part.read(abouts[-1]):
                form = block.x.shape[1:], block.x.dtype.name
                first_form = first_form or form
                if form != first_form:
                    raise InputError(
                        f"{file} has samples of {form}, but {files[0]} has {first_form}"
                    )
                rows += len(block.x)
                yield replace(block, owners=[stem(file) if is_unique else file.name] * len(block.x))
        about.take_from(abouts)
        about.starts = starts
        if others:
            unread = some([file.name for file in others])
            about.notes.insert(0, f"{folder}: these files are no tables: {unread}")

    return Source(str(folder), files, read, ("files", parts[files[0]].options))
