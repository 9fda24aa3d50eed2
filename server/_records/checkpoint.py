"""checkpoint.zip: all that a run needs to go on after its last whole round.

It holds only the weights that training changes. The others are written once, to frozen.bin.
"""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, model_validator

from ...common._array import Array
from ...common._cost.workload import Workload
from ...common._errors import InputError
from .._scheduling.members import Member

NAME = "checkpoint.zip"
FROZEN = "frozen.bin"
FORMAT = 4


@dataclass(frozen=True)
class State:
    arrays: dict[str, Array]  # "weights" is the model that is tested and saved
    members: dict[str, Member]
    inputs: str  # their fingerprint
    scores: dict[str, Any] = field(default_factory=dict)  # of the model, for summary.json
    workload: Workload | None = None  # for members.csv; it is not stored
    model: bytes | None = None  # format 1 has no arrays, and holds a whole model.pt instead


class Extent(NamedTuple):
    """A CSV file when its last round was whole."""

    size: int = 0  # in bytes
    crc: int | None = 0  # an earlier release kept none


class Index(BaseModel, defer_build=True):
    format: int
    command: str | None = None
    sizes: dict[str, int]
    crcs: dict[str, int | None] = Field(default_factory=dict)
    inputs: str
    members: dict[str, Member]
    scores: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, stored: Any) -> Any:
        """Before format 4, a member had its whole row, and its processor apart from its profile."""
        if stored["format"] < 4:
            for name, member in stored["members"].items():
                constants = member["profile"].pop("hardware")
                seat = {"name": name, "index": member.pop("index")}
                member["profile"] |= constants | {"hardware": constants.get("name")} | seat
                member["gain_db"] = member.pop("row")["gain_db"]
        return stored

    @property
    def extents(self) -> dict[str, Extent]:
        return {name: Extent(size, self.crcs.get(name)) for name, size in self.sizes.items()}


def encode(state: State, extents: dict[str, Extent], command: str) -> bytes:
    index = Index(
        format=FORMAT,
        command=command,
        sizes={name: extent.size for name, extent in extents.items()},
        crcs={name: extent.crc for name, extent in extents.items()},
        inputs=state.inputs,
        members=state.members,
        scores=state.scores,
    )
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", index.model_dump_json())
        for name, array in state.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return file.getvalue()


def read(path: Path) -> tuple[State, dict[str, Extent]]:
    with _opened(path) as (archive, index):
        arrays = {
            name.removesuffix(".npy"): np.load(archive.open(name), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        model = archive.read("model.pt") if index.format == 1 else None
        return State(arrays, index.members, index.inputs, index.scores, model=model), index.extents


def read_index(path: Path) -> Index:
    with _opened(path) as (_, index):
        return index


@contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, Index]]:
    refusal = InputError(f"{path} is damaged, or of a newer mecfl")
    try:
        with zipfile.ZipFile(path) as archive:
            index = Index.model_validate_json(archive.read("state.json"))
            if index.format > FORMAT:
                raise refusal
            yield archive, index
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise refusal from None
