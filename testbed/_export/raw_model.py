"""The model as a module that takes a file's own values. It does what `Encoder` and `Feed` do."""

import numpy as np
import torch
from torch import Tensor, nn

from ...common._data.source_facts import FIRST_CODE, stored_cell
from ...common._data.spec import CLIP
from ...common._data.spec_from_data import file_axes
from ...common._learning.feed import shaped
from ...common._learning.model_card import ModelCard
from ...common._text.names import column_keys
from .._trained import Trained


def columns_in_order(card: ModelCard) -> tuple[list[str], list[str]]:
    """The columns of numbers and those of categories, each in the order of the user's file."""
    columns = card.spec.columns or ()
    place = {key: at for at, key in enumerate(column_keys(card.about.titles))}
    keys = dict(zip(columns, column_keys(columns), strict=True))
    ordered = sorted(columns, key=lambda name: place.get(keys[name], len(place)))
    categories = [name for name in ordered if name in card.spec.categories]
    return [name for name in ordered if name not in categories], categories


class RawModel(nn.Module):
    def __init__(self, trained: Trained) -> None:
        super().__init__()
        self._spec = spec = trained.card.spec
        self._task = trained.model.testing_task
        self.model = trained.model.module(trained.model.initial_weights)
        numbers, categories = columns_in_order(trained.card)
        self.input_names = ["x"] * bool(numbers or not spec.columns) + ["categories"] * bool(
            categories
        )
        self._axes = file_axes(len(spec.shape), trained.card.about)

        # Features are made of the numbers and then the categories' codes, side by side.
        self._source = torch.tensor(
            [[*numbers, *categories].index(n) for n in spec.feature_columns]
        )
        codes = [
            code
            for name in spec.columns or ()
            for code in range(len(spec.categories.get(name, ()))) or [-1]
        ]
        self._category = torch.tensor(codes, dtype=torch.float64)
        self._gap_codes = [code for code in map(stored_cell, spec.missing) if code < FIRST_CODE]
        ends = np.tile([-np.inf, np.inf], (spec.shape[spec.scaled_axis], 1))
        ends[list(spec.limits)] = np.reshape(list(spec.limits.values()), (-1, 2))
        self._low, self._high, self._shift, self._fill = (
            torch.tensor(spec.spread(tuple(values)), dtype=torch.float64)
            for values in (ends[:, 0], ends[:, 1], spec.shift or [0], spec.mean)
        )
        self._mean, self._scale = (torch.tensor(one, dtype=torch.float64) for one in spec.scaling())

    def forward(self, inputs: tuple[Tensor, ...]) -> Tensor:  # torch 2.9 cannot export *inputs
        given = dict(zip(self.input_names, inputs, strict=True))
        spec, last = self._spec, None
        x = self._from_table(given) if spec.columns else self._from_array(given["x"])
        if spec.takes_integers:
            x = (torch.where(x.isnan(), 0, x) if spec.columns else x).long()
        else:
            x = x.double()
            if spec.limits:
                x = torch.where((x < self._low) | (x > self._high), torch.nan, x)
            x = x - self._shift
            if spec.change:
                x, last = self._with_changes(x, spec.change.feature)
            x = (x.float() - self._mean.float()) / self._scale.float()
            x = torch.where(x.isnan(), 0, x).clamp(-CLIP, CLIP)
        answers = self._task.exported(self.model(shaped(x, spec)))
        return answers if last is None else answers + last

    def _with_changes(self, x: Tensor, feature: int) -> tuple[Tensor, Tensor]:
        """As `Windows.take` does. Each step of a loop doubles the length of gap that is bridged."""
        reaches = [2**power for power in range((x.shape[2] - 1).bit_length())]
        for reach in reaches:
            x = torch.where(x.isnan(), torch.cat([x[..., :reach], x[..., :-reach]], 2), x)
        for reach in reaches:
            x = torch.where(x.isnan(), torch.cat([x[..., reach:], x[..., -reach:]], 2), x)
        x = torch.where(x.isnan(), self._fill.float().double(), x)
        own = x[:, feature : feature + 1]
        changes = torch.cat([own[..., 1:] - own[..., :-1], own[..., -1:]], 2)
        is_label = torch.arange(x.shape[1])[:, None] == feature
        last = (own + self._shift)[:, min(feature, len(self._shift) - 1), -1]
        return torch.where(is_label, changes, x), last

    def _from_table(self, given: dict[str, Tensor]) -> Tensor:
        for code in self._gap_codes if "x" in given else ():
            is_gap = given["x"] == torch.tensor(code, dtype=torch.float64)
            given["x"] = torch.where(is_gap, torch.nan, given["x"])
        x = torch.cat([one.double() for one in given.values()], -1).index_select(-1, self._source)
        x = torch.where(self._category < 0, x, (x == self._category).double())
        return x.transpose(1, 2) if self._spec.window else x

    def _from_array(self, x: Tensor) -> Tensor:
        """The axes of the user's file are put as a stored sample has them."""
        x = x.permute(0, *(1 + np.argsort(self._axes)).tolist())
        return x.reshape(-1, *self._spec.shape)
