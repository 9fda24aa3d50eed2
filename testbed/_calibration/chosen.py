"""The model that the settings name, for commands that only time it or count its work."""

from dataclasses import dataclass

from ...common._data.align import aligned
from ...common._data.dataset import Dataset, Samples
from ...common._data.logs.windows import samples_of
from ...common._data.spec import Spec
from ...common._data.spec_from_data import describe, is_whole
from ...common._learning.probe import fitted_spec
from ...common._learning.seeding import use_one_thread
from ...common._learning.training import Learner
from ...common._settings.learning import DataConfig, ModelConfig, TrainConfig


@dataclass(frozen=True)
class ChosenModel:
    learner: Learner
    spec: Spec
    data: Samples  # in the spec's form


def chosen_model(
    model: ModelConfig, train: TrainConfig, source: DataConfig, data: Dataset
) -> ChosenModel:
    use_one_thread()
    spec = describe(data, source)
    has_integers = is_whole(aligned(data, spec, "the data", "itself"), spec)
    spec = fitted_spec(model, spec, data.about, has_integers)
    learner = Learner.of(model, train, spec, seed=0)
    rows = aligned(data, spec, "the data", "itself")
    return ChosenModel(learner, spec, samples_of(rows, spec.window))
