"""What a reader found out about a source, beside its samples. The cache stores it with them."""

import hashlib
import unicodedata
from typing import Literal

from pydantic import BaseModel, Field

# A table's cell is stored as one float64: its number, NaN for a gap, or a code for its text.
# Codes lie above the largest float32, which is the limit for numbers.
FIRST_CODE = 2.0**130
DATE_CODE = 2.0**131  # for every date, since dates are never features
MAX_CATEGORIES = 1000


def text_code(text: str) -> float:
    """The same on every machine, and in any letter case."""
    key = unicodedata.normalize("NFC", text).casefold().encode(errors="replace")
    return FIRST_CODE * (1 + int.from_bytes(hashlib.blake2b(key, digest_size=6).digest()) / 2**48)


class Column(BaseModel, defer_build=True):
    """How many cells of each kind a table's column has."""

    title: str
    numbers: int = 0
    gaps: int = 0
    dates: int = 0
    words: int = 0  # any other text
    misspelt: int = 0  # of the words, those that are numbers which cannot be read
    texts: dict[float, str] = Field(default_factory=dict)  # by code, up to MAX_CATEGORIES + 1
    first_word: str = ""  # its place and its problem, for a message
    is_nominal: bool = False  # the file declares it a category


class About(BaseModel, defer_build=True):
    notes: list[str] = Field(default_factory=list)  # for the user, whenever the source is used

    # Of a table.
    columns: list[Column] = Field(default_factory=list)  # the stored ones
    titles: list[str] = Field(default_factory=list)  # of all columns, in the file's order
    has_header: bool = True
    label: str | None = None

    # Of arrays: what was done to give the samples channels, as images have.
    channels: Literal["kept", "added", "moved"] = "kept"

    # Of a folder of images that has no classes.
    files: list[str] = Field(default_factory=list)
