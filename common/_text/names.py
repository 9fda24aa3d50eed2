"""How the names of columns and classes are matched, and how they are listed in messages."""

import re
from collections import Counter
from collections.abc import Collection, Sequence


def column_key(name: str) -> str:
    """A header as it is matched: `Budget (J)`, ` budget j` and `budget_j` are the same."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def spellings(name: str) -> set[str]:
    """The keys that the column of this name can have."""
    return {column_key(name), name.casefold()} - {""}


def column_keys(titles: Sequence[str]) -> list[str]:
    """Symbols count after all where nothing else tells columns apart, as in `CD4+` and `CD4-`."""
    keys = [column_key(title) for title in titles]
    uses = Counter(keys)
    return [
        key if key and uses[key] == 1 else title.casefold()
        for key, title in zip(keys, titles, strict=True)
    ]


def find_column(titles: Sequence[str], name: str) -> int | None:
    """The position of the column that a setting means, by its name or else by its number."""
    wanted = {name} if re.fullmatch(r"-\d+", name) else spellings(name)  # -1 is not "1"
    for position, key in enumerate(column_keys(titles)):
        if key in wanted:
            return position
    if re.fullmatch(r"-?[1-9]\d*", name) and abs(number := int(name)) <= len(titles):
        return number - 1 if number > 0 else len(titles) + number
    return None


def loose(name: str) -> str:
    """A class or a category without its letter case, its blanks and a final full stop."""
    return "".join(name.casefold().split()).removesuffix(".")


def respellings(files: Sequence[Collection[str]]) -> dict[str, str]:
    """For each name that an earlier file spells otherwise, that spelling.

    Names that one file tells apart stay apart.
    """
    uses = (Counter(map(loose, names)) for names in files)
    told_apart = {key for counts in uses for key, count in counts.items() if count > 1}
    first: dict[str, str] = {}
    spelt = {name: first.setdefault(loose(name), name) for names in files for name in names}
    return {own: to for own, to in spelt.items() if own != to and loose(own) not in told_apart}


def some(names: Sequence[str]) -> str:
    """The first few names in quotes, and how many more there are."""
    shown = (repr(name if len(name) <= 60 else f"{name[:57]}...") for name in names[:12])
    return ", ".join(shown) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def printable(text: str) -> str:
    """Text from the network as one short line that cannot steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text[:600]).strip()
