"""Which files in a user's folder are data, and which of those are for training or for a test."""

import re
from pathlib import Path

IMAGE = re.compile(r"\.(png|jpe?g|jfif|bmp|gif|tiff?|webp|p[pg]m)", re.IGNORECASE)
_DATA = re.compile(
    r".+\.(csv|tsv|tab|txt|dat|data|test|arff|parquet|pq|xls[xmb]?|ods|npz|jsonl|ndjson)(\.(gz|bz2|xz|zip))?",
    re.IGNORECASE,
)
_DOCUMENT = re.compile(r"(.*[-_ .])?(readme|licen[cs]e|notes?)(\..*)?", re.IGNORECASE)
_LITTER = {"thumbs.db", "desktop.ini", "__macosx"}
TRAIN = ("train", "training", "trn")
# In order of preference.
TEST = ("test", "testing", "tst", "val", "valid", "validation", "eval", "evaluation", "dev")


def visible(path: Path, folder: Path) -> bool:
    parts = path.relative_to(folder).parts
    return not any(part.startswith((".", "~$")) or part.lower() in _LITTER for part in parts)


def data_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The tables and .npz files that lie directly in the folder, and its other files.

    Loggers often write files with no suffix. They count where there is nothing else to read.
    """
    files = sorted(file for file in folder.iterdir() if file.is_file() and visible(file, folder))
    data = [f for f in files if _DATA.fullmatch(f.name) and not _DOCUMENT.fullmatch(f.name)]
    if not data and not any(part.is_dir() and visible(part, folder) for part in folder.iterdir()):
        data = [f for f in files if f.suffix in ("", ".log") and not _DOCUMENT.fullmatch(f.name)]
    return data, sorted(set(files) - set(data))


def stem(file: Path) -> str:
    """The name without its endings: anna.csv.gz is anna."""
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", file.name, flags=re.IGNORECASE)).stem


def named(names: list[str], spellings: tuple[str, ...]) -> list[str]:
    """The names that have one of these words in them, as `Training`, `seg_train` or `TestSet`."""

    def rank(name: str) -> int | None:
        words = re.findall(r"[a-z]+", name.lower())
        words += [re.sub(r"(set|data|images)$", "", word) for word in words]
        return min((spellings.index(word) for word in words if word in spellings), default=None)

    ranks = {name: found for name in names if (found := rank(name)) is not None}
    return sorted(ranks, key=lambda name: (ranks[name], len(name), name))
