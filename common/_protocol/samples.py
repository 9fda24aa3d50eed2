"""From the samples of a user's data set to records that can travel, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pydantic import ValidationError
from torch.utils.data import Dataset

from .._array import Array
from .._errors import InputError
from .wrapped import Form, SamplePart

_NEEDS = (
    "mecfl.offload needs samples that are (tensor, label) pairs, or dicts of tensors and numbers"
)


def form_of(sample: object) -> Form:
    if not isinstance(sample, tuple | list | Mapping):
        raise InputError(f"{_NEEDS}, and not of the type {type(sample).__name__}")
    items = sample.items() if isinstance(sample, Mapping) else ((None, one) for one in sample)
    try:
        return Form(parts=tuple(_part(key, value) for key, value in items))
    except (ValidationError, TypeError):
        raise InputError(f"{_NEEDS}, in float, integer or bool types and up to 64 MiB") from None


def _part(key: str | None, value: object) -> SamplePart:
    if not isinstance(value, torch.Tensor | np.ndarray | np.generic | int | float):
        raise InputError(f"{_NEEDS}; add a transform that turns {type(value).__name__} into one")
    kind = "number" if isinstance(value, int | float) else "array"
    array = _as_array(value)
    return SamplePart.model_validate(
        {
            "key": key,
            "dtype": array.dtype.name,
            "shape": array.shape,
            "kind": "tensor" if isinstance(value, torch.Tensor) else kind,
        }
    )


def _as_array(value: Any) -> Array:
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


class Packed:
    """Some samples of a data set, which are read once, and indexed by their places in it."""

    def __init__(self, form: Form) -> None:
        self.dtype = form.record
        self._form = form
        self._records: dict[int, tuple[Array, ...]] = {}

    def read(self, dataset: Dataset[Any], positions: Array) -> None:
        for position in positions.tolist():
            sample = dataset[position]
            if form_of(sample) != self._form:
                raise InputError(
                    f"mecfl.offload needs samples of one shape and type, but sample {position} "
                    "differs from the first; pad or resize them"
                )
            values = sample.values() if isinstance(sample, Mapping) else sample
            self._records[position] = tuple(_as_array(value).copy() for value in values)

    def __getitem__(self, positions: Array, /) -> Array:
        return np.array([self._records[at] for at in positions.tolist()], self.dtype)


class Unpacked(Dataset[Any]):
    """The samples at the edge, each as its device's data set gave it."""

    def __init__(self, records: Array, form: Form) -> None:
        self._parts = form.parts
        self._columns = [records[name].copy() for name in form.record.names or ()]

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, position: int) -> Any:
        values: list[Any] = []
        for part, column in zip(self._parts, self._columns, strict=True):
            value = np.array(column[position])
            if part.kind == "tensor":
                values.append(torch.from_numpy(value))
            else:
                values.append(value.item() if part.kind == "number" else value)
        if self._parts[0].key is None:
            return tuple(values)
        return {part.key: value for part, value in zip(self._parts, values, strict=True)}
