"""What profiles and links share: a JSON file with a format version, and a source for each value."""

import difflib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, Self, TypeVar

from pydantic import BaseModel, StringConstraints, ValidationError, model_validator

from .._errors import InputError
from .._settings.fields import EDITION, Name, Section, flat, user_path
from .._text.encoding import open_text, text_encoding

ASSUMED = "assumed"

_NO_CONSTANTS = {"format", "name", "description", "meter", "sources"}
_FIRST_EDITION = Path(__file__).with_name("first_edition.json")  # what has been corrected since
_MOST_CHARACTERS = 2**20

Content = TypeVar("Content", bound=BaseModel)


class Entry(Section):
    """A processor or a link.

    Attributes:
        name: What tables and messages call it.
        description: What it is, in a line.
        sources: Where each constant comes from. It starts with "assumed" if nobody measured it.
    """

    format: int  # each kind allows only its own
    name: Name
    description: str = ""
    sources: dict[str, Annotated[str, StringConstraints(strip_whitespace=True)]]

    @property
    def constants(self) -> dict[str, float]:
        """Each constant, under the name that it has in `sources`."""
        return dict(flat(self.model_dump(exclude=_NO_CONSTANTS)))

    @property
    def assumed(self) -> list[str]:
        """The constants that rest on no measurement."""
        return [key for key in self.constants if self.sources[key].lower().startswith(ASSUMED)]

    @model_validator(mode="after")
    def _each_constant_has_a_source(self) -> Self:
        constants = self.constants
        for key in self.sources:
            if key not in constants:
                raise ValueError(f"sources names {key}, but must name only {', '.join(constants)}")
        for key in constants:
            if not self.sources.get(key):
                raise ValueError(f'sources lacks {key}; add where it comes from, or "{ASSUMED}"')
        return self

    def to_json(self) -> bytes:
        values = self.model_dump()
        values["sources"] = values.pop("sources")  # they are long, so they come last
        return json.dumps(values, indent=2, ensure_ascii=False).encode() + b"\n"


@dataclass(frozen=True)
class Catalogue(Generic[Content]):
    """The entries of one kind that mecfl ships, and the way to read a user's own.

    Attributes:
        noun: What such a file is called.
        folder: Where the shipped ones are.
        formats: The class for each format version.
        how_to_make: Advice for a user whose file is of no use.
    """

    noun: str
    folder: Path
    formats: Mapping[int, type[Content]]
    how_to_make: str

    @property
    def names(self) -> list[str]:
        return sorted(path.stem for path in self.folder.glob("*.json"))

    def read(self, choice: str | Path, setting: str, edition: int = EDITION) -> Content:
        """A shipped entry's name comes before a file of that name. Errors start with `setting`."""
        is_shipped = isinstance(choice, str) and choice in self.names
        path = self.folder / f"{choice}.json" if is_shipped else user_path(Path(choice))
        try:
            if path.is_file():
                earlier = (
                    json.loads(_FIRST_EDITION.read_bytes()) if is_shipped and edition == 1 else {}
                )
                return self._checked(self._parsed(path) | earlier.get(choice, {}))
        except (InputError, OSError) as error:
            raise InputError(f"{setting}={choice}: {error}") from None
        if isinstance(choice, Path):
            raise InputError(f"{setting}={choice}: there is no such file; {self.how_to_make}")
        raise InputError(
            f"{setting}={choice}: must be one of {', '.join(self.names)}, or the path of a "
            f"{self.noun}, but there is no such file; {self.how_to_make}"
        )

    def _parsed(self, path: Path) -> dict[str, Any]:
        advice = f"it is not a {self.noun}; {self.how_to_make}"
        try:
            with open_text(path, text_encoding(path)) as file:
                text = file.read(_MOST_CHARACTERS)
        except InputError as error:
            # The other errors of the text reader give advice that suits only tables.
            raise (error if "cannot read" in str(error) else InputError(advice)) from None
        try:
            values = json.loads(text, object_pairs_hook=_without_repeats)
        except json.JSONDecodeError as error:
            raise InputError(
                f"it is not valid JSON at line {error.lineno}, column {error.colno} "
                f"({error.msg}). Mend that, or start again: {self.how_to_make}"
            ) from None
        except (ValueError, RecursionError):
            raise InputError(advice) from None
        if not isinstance(values, dict):
            raise InputError(advice)
        return values

    def _checked(self, values: dict[str, Any]) -> Content:
        version, newest = values.get("format"), max(self.formats)
        if version is None:
            raise InputError(f'format is missing; if it is a {self.noun}, add "format": {newest}')
        is_number = type(version) in (int, float)
        if is_number and version in self.formats:
            schema = self.formats[version]
        elif is_number and version > newest:
            raise InputError(
                f"it has format {version}, but this mecfl reads a {self.noun} only up to format "
                f"{newest}. If it is one, upgrade mecfl"
            )
        else:
            versions = " or ".join(map(str, self.formats))
            raise InputError(f"format is {_shown(version)}, but must be the number {versions}")
        try:
            return schema.model_validate(values)
        except ValidationError as error:
            raise InputError(self._problem(error)) from None

    def _problem(self, error: ValidationError) -> str:
        problems = {".".join(map(str, one["loc"])): one for one in error.errors()}
        missing = [key for key, one in problems.items() if one["type"] == "missing"]
        unknown = [key for key, one in problems.items() if one["type"] == "extra_forbidden"]
        for key in unknown:
            if meant := difflib.get_close_matches(key.lower(), missing, n=1, cutoff=0.75):
                return f"{key} is not a field of a {self.noun}; did you mean {meant[0]}?"
        if missing:
            return f"it lacks {', '.join(missing)}. Add that, or start again: {self.how_to_make}"
        if unknown:
            return f"{unknown[0]} is not a field of a {self.noun}; remove it"
        key, first = next(iter(problems.items()))
        rule = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
        return f"{key} is {_shown(first['input'])}, but {rule}" if key else rule


def upgraded(stored: Any, version: int, added: Mapping[str, float], source: str) -> Any:
    """A file of that format, with the constants that the next one has added."""
    if not (isinstance(stored, dict) and stored.get("format") == version):
        return stored
    sources = stored.get("sources")
    known = {"sources": dict.fromkeys(added, source) | sources} if isinstance(sources, dict) else {}
    return {**added, **stored, **known, "format": version + 1}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values and values[key] != value:
            raise InputError(f"{key} is there twice; remove one")
        values[key] = value
    return values


def _shown(value: Any) -> str:
    return json.dumps(value)[:60]
