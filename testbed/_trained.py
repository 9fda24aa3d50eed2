"""The trained model in a run's folder, or in a device's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..common._errors import InputError
from ..common._learning.model_card import ModelCard
from ..common._learning.training import Learner
from ..common._settings.learning import TrainConfig
from ..server._inputs import run_state_dict
from ..server._records.config_file import read_config

_UNUSED = TrainConfig(lr=1, batch_size=32, epochs=1, loss="cross_entropy")


@dataclass(frozen=True)
class Trained:
    card: ModelCard
    learner: Learner  # its first weights are the trained ones

    @classmethod
    def read(cls, folder: Path) -> Self:
        card = ModelCard.read(folder)
        model, seed = card.model, card.seed
        if model is None:
            config = read_config(folder)
            model, seed = config.model, config.seed
        state = run_state_dict(folder)
        learner = Learner(model, _UNUSED, card.spec, seed)
        if missing := learner.start_from(state)[1]:
            raise InputError(
                f"{folder / 'model.pt'} does not fit the model as it is now, in {missing[0]}"
            )
        return cls(card, learner)
