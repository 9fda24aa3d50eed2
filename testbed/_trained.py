"""The trained model in a run's folder, or in a device's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..common._errors import InputError
from ..common._learning.model_card import NAME, ModelCard
from ..common._learning.packed_model import PackedModel
from ..common._learning.seeding import use_one_thread
from ..server._inputs import run_state_dict
from ..server._records.config_file import read_config
from ..server._records.summary import read_summary


@dataclass(frozen=True)
class Trained:
    card: ModelCard
    model: PackedModel  # its first weights are the trained ones

    @classmethod
    def read(cls, folder: Path) -> Self:
        if not (folder / NAME).exists() and read_summary(folder).get("command") == "app":
            raise InputError(
                f"{folder} is of a wrapped Flower app, which keeps its own model: that is in the "
                "result of the strategy's start"
            )
        card = ModelCard.read(folder)
        model, seed = card.model, card.seed
        if model is None:
            config = read_config(folder)
            model, seed = config.model, config.seed
        use_one_thread()
        state = run_state_dict(folder)
        packed = PackedModel(model, card.spec, "cross_entropy", seed)
        if missing := packed.start_from(state)[1]:
            raise InputError(
                f"{folder / 'model.pt'} does not fit the model as it is now, in {missing[0]}"
            )
        return cls(card, packed)
