"""What a reader found out about a source, beside its samples. The cache stores it with them."""

import hashlib
import unicodedata
from collections.abc import Sequence
from typing import Literal, Self

from pydantic import BaseModel, Field

from .._text.names import respellings
from .._text.values import to_number

# A table's cell is stored as one float64: its number, NaN for a gap, or a code for its text.
# Codes lie above the largest float32, which is the limit for numbers.
FIRST_CODE = 2.0**130
DATE_CODE = 2.0**131  # for every date, since dates are never features
MAX_CATEGORIES = 1000
MOST_LEVELS = 10  # a column with more different numbers than this looks like a measurement


def text_code(text: str) -> float:
    """The same on every machine, and in any letter case."""
    key = unicodedata.normalize("NFC", text).casefold().encode(errors="replace")
    return FIRST_CODE * (1 + int.from_bytes(hashlib.blake2b(key, digest_size=6).digest()) / 2**48)


def stored_cell(text: str) -> float:
    """How a category or a code for a gap is stored. Settings spell numbers as Python does."""
    try:
        number = to_number(text, ".", ",")
    except ValueError:
        number = None
    return text_code(text) if number is None else number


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
    is_measured: bool | None = None  # then a number may have a unit; None until its cells show it
    unit: str = ""
    gap_words: dict[str, int] = Field(default_factory=dict)  # a logger's, which count as gaps
    respelt: list[str] = Field(default_factory=list)  # texts that an earlier file spells otherwise

    @property
    def categories(self) -> list[str]:
        return [text for text in self.texts.values() if text not in self.respelt]

    def for_next_file(self) -> "Column":
        """What is known of it, with nothing counted."""
        return Column(**self.model_dump(include={"title", "is_nominal", "is_measured", "unit"}))

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """One column of several files."""
        counts = ("numbers", "gaps", "dates", "words", "misspelt")
        texts = {code: text for part in reversed(parts) for code, text in part.texts.items()}
        spelt = [[texts[text_code(text)] for text in part.categories] for part in parts]
        kept = set().union(*spelt) - set(respellings(spelt))
        return cls(
            title=parts[0].title,
            texts=texts,
            first_word=next((part.first_word for part in parts if part.first_word), ""),
            is_nominal=parts[0].is_nominal,
            respelt=[text for text in texts.values() if text not in kept],
            **{name: sum(getattr(part, name) for part in parts) for name in counts},
        )


class About(BaseModel, defer_build=True):
    notes: list[str] = Field(default_factory=list)  # for the user, whenever the source is used

    # Of a table.
    columns: list[Column] = Field(default_factory=list)  # the stored ones
    titles: list[str] = Field(default_factory=list)  # of all columns, in the file's order
    has_header: bool = True
    label: str | None = None
    label_column: Column | None = None  # its cells are stored after those of `columns`
    unlabelled: int = 0  # rows; they do not count in `columns`
    first_unlabelled: str = ""  # its place, for a message
    time: str | None = None  # the column with each row's time, if the order of the rows matters
    time_is_number: bool = False  # so only its name says that it is a time
    owner: str | None = None  # the column that `Dataset.owners` come from
    group: str | None = None  # the column that `Dataset.groups` come from

    # Of a folder of tables or arrays: each file's name, and its first row.
    starts: dict[str, int] = Field(default_factory=dict)

    # Of arrays: what was done to give the samples channels, as images have.
    channels: Literal["kept", "added", "moved"] = "kept"

    # Of a folder of images.
    files: list[str] = Field(default_factory=list)

    def for_next_file(self) -> "About":
        """What another file of the same folder must match, with nothing counted yet."""
        return About(
            columns=[column.for_next_file() for column in self.columns],
            titles=self.titles,
            label=self.label,
            label_column=self.label_column and self.label_column.for_next_file(),
        )

    def take_from(self, files: Sequence["About"]) -> None:
        """Become what is known of a folder's files together."""
        for name, value in files[0]:
            setattr(self, name, value)
        self.notes = [note for file in files for note in file.notes]
        self.columns = list(map(Column.merged, zip(*(f.columns for f in files), strict=True)))
        if self.label_column:
            self.label_column = Column.merged([f.label_column for f in files if f.label_column])
        self.unlabelled = sum(file.unlabelled for file in files)
        self.first_unlabelled = next((f.first_unlabelled for f in files if f.unlabelled), "")
