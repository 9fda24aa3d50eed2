"""What the text of one cell means: a gap, a number or a date."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

BLANKS = " \t\u00a0\u200b\ufeff\x1a"
MISSING = frozenset(
    [
        "",
        "?",
        "-",
        "--",
        "\u2013",
        "\u2014",
        ".",
        "na",
        "n/a",
        "#n/a",
        "<na>",
        "nan",
        "null",
        "none",
    ]
)
_FORMULA_STARTS = "=+-@'"
_GROUPING = "[ '\u00a0\u202f\u2019]"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,200 is 1200 or 1.2
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}((\{other}|{_GROUPING})\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?(\D.*)?"  # 2026-03-01, with or without a time
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(\d\d){1,2}([ ,T_].*)?"  # 01/03/2026
    r"|\d{4}年.+|\d{8}T\d{4}.*"
    rf"|(\w+,? )?(\d\d?(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*\d\d|{_MONTH} +\d\d?\w*,? \d\d).*"
    r"|\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?",
    re.IGNORECASE,
)


class MisspeltNumberError(ValueError):
    """A number that does not follow its file's decimal mark, or that can be read in two ways."""


def as_text(value: Any) -> Any:
    """A spreadsheet would run a name such as =1+1. An apostrophe before it keeps it text."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in _FORMULA_STARTS
    return f"'{value}" if is_formula else value


def from_text(text: str) -> str:
    """The name that `as_text` was given."""
    return text[1:] if text[:1] == "'" and as_text(text[1:]) == text != "'" else text


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def is_number(text: str) -> bool:
    """Under either decimal mark."""
    text = text.replace("\u2212", "-")
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that most of the first hundred unambiguous numbers have, if there are any."""
    votes: Counter[str] = Counter()
    for text in texts:
        text = text.replace("\u2212", "-")
        marks = [mark for mark in ".," if mark in text and _NUMBER[mark].fullmatch(text)]
        if marks and not _EITHER_WAY.fullmatch(text):
            votes[marks[0]] += 1
            if votes.total() == 100:
                break
    return votes.most_common(1)[0][0] if votes else None


def to_number(text: str, mark: str | None, delimiter: str, *, whole: bool = False) -> float | None:
    """A finite number, or None for other text. `mark` is None if the file does not show one."""
    text = text.replace("\u2212", "-")
    if mark is None:
        mark = _only_reading(text, delimiter, whole)
    if _NUMBER[mark].fullmatch(text):
        value = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        return value if math.isfinite(value) else None
    if is_number(text):
        raise MisspeltNumberError(
            f"{text!r} is not a number (this file's decimal mark is {mark!r})"
        )
    return None


def _only_reading(text: str, delimiter: str, whole: bool) -> str:
    """The decimal mark of a number in a file where no other number settles it."""
    if not _EITHER_WAY.fullmatch(text):
        return "."
    if whole:
        return "." if "," in text else ","
    if "." in text and delimiter != ";":
        return "."
    raise MisspeltNumberError(
        f"{text} may have decimals or thousands; write it as {text}0 or as "
        + re.sub("[.,]", "", text)
    )
