"""How the names of columns and classes are matched, and how they are listed in messages."""

import re
from collections import Counter
from collections.abc import Sequence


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


def some(names: Sequence[str]) -> str:
    """The first few names in quotes, and how many more there are."""
    shown = (repr(name if len(name) <= 60 else f"{name[:57]}...") for name in names[:12])
    return ", ".join(shown) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
