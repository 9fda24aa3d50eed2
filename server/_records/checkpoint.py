"""checkpoint.zip: all that a run needs to go on after its last whole round."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, ValidationError

from ...common._errors import InputError
from .member import Member

NAME = "checkpoint.zip"
FORMAT = 1


@dataclass(frozen=True)
class State:
    model: bytes  # the content of model.pt
    members: dict[str, Member]
    inputs: str  # their fingerprint


class _Index(BaseModel, defer_build=True):
    format: int
    sizes: dict[str, int]  # of the CSV files, in bytes, when the round was whole
    inputs: str
    members: dict[str, Member]


def encode(state: State, sizes: dict[str, int]) -> bytes:
    index = _Index(format=FORMAT, sizes=sizes, inputs=state.inputs, members=state.members)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", index.model_dump_json())
        archive.writestr("model.pt", state.model)
    return file.getvalue()


def read(path: Path) -> tuple[State, dict[str, int]]:
    try:
        with zipfile.ZipFile(path) as archive:
            index = _Index.model_validate_json(archive.read("state.json"))
            if index.format == FORMAT:
                return State(archive.read("model.pt"), index.members, index.inputs), index.sizes
    except (zipfile.BadZipFile, KeyError, ValidationError):
        pass
    raise InputError(f"{path} is damaged, or of a newer mecfl")
