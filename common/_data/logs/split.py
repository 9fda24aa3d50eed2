"""Which rows are held out for a test. They are the same for every seed, so that runs compare."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field

from ..._array import Array
from ..._errors import InputError
from ..._seeds import generator
from ..._settings.fields import Checked
from ..._settings.learning import DataConfig, Split
from ..dataset import Dataset
from ..spec import Window
from .order import recordings

_MOST_STRATA = 50


class HoldOut(Checked):
    """How each device splits its own data, in a run that tests on the devices."""

    split: Split
    share: Annotated[float, Field(gt=0, lt=1)]
    validation: bool  # it tests on a part of what it would otherwise train on

    @classmethod
    def of(cls, config: DataConfig) -> Self:
        return cls(split=config.split_by, share=config.test_share, validation=config.validation)


def held_out(
    data: Dataset, split: Split, share: float, window: Window | None, purpose: str = "test split"
) -> Array:
    """A mask over the rows."""
    if split == "time":
        return _ends(recordings(data, data.rows), share)
    if split == "group":
        return _groups(data, share, purpose)
    if window is None:
        return _of_each(data.y, share, purpose)
    # Whole stretches, so that no window has rows on both sides.
    length = window.stride if window.stride >= window.span else 4 * window.span
    stretch = np.arange(len(data)) // length
    return _of_each(np.zeros(len(data) // length + 1), share, purpose)[stretch]


def groups_of(data: Dataset) -> tuple[Array | None, tuple[str, ...]]:
    """Each row's group, and their names. They are `data.group`'s, or else the partition's."""
    if data.groups is not None:
        return data.groups[data.rows], data.group_names
    return None if data.owners is None else data.owners[data.rows], data.owner_names


def _of_each(labels: Array, share: float, purpose: str) -> Array:
    """The same part of each class, or of each range of a measurement."""
    shuffled = generator(0, purpose).permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    is_held_out = np.zeros(len(labels), dtype=bool)
    is_held_out[by_class] = np.diff(np.floor(np.arange(len(labels) + 1) * share + 1e-9)) > 0
    return is_held_out


def _ends(recording: Array, share: float) -> Array:
    """The rows of each recording are together, and in order."""
    sizes = np.diff([0, *(np.flatnonzero(np.diff(recording)) + 1).tolist(), len(recording)])
    tested = np.floor(sizes * share + 1e-9).astype(int)
    lengths = np.stack([sizes - tested, tested], axis=1).ravel()
    return np.repeat(np.tile([False, True], len(sizes)), lengths)


def _groups(data: Dataset, share: float, purpose: str) -> Array:
    groups = groups_of(data)[0]
    if groups is None:
        raise InputError(
            "data.split=group needs data.group, the column that tells people, machines or "
            "recordings apart, or else partition=column or partition=files"
        )
    _, firsts, group = np.unique(groups, return_index=True, return_inverse=True)
    if len(firsts) < 2:
        raise InputError("data.split=group has too few groups to hold one out; use data.split=time")
    # Where each group has one class, the test set must get groups of each.
    labels = data.y
    has_one_each = 0 < len(data.classes) <= _MOST_STRATA and (labels == labels[firsts][group]).all()
    strata = labels[firsts] if has_one_each else np.zeros(len(firsts))
    return _of_each(strata, max(share, 1 / len(firsts)), purpose)[group]
