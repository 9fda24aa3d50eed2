"""One sample adds no more than the clip to a private step, and leaves no trace in the model."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.ao import quantization

from mecfl.common._data.spec import Spec, Target
from mecfl.common._errors import InputError
from mecfl.common._learning.models import build_model
from mecfl.common._learning.privacy import clipping
from mecfl.common._learning.privacy.private_learner import PrivateLearner
from mecfl.common._learning.tasks.regression import Regression
from mecfl.common._learning.training import Learner
from mecfl.common._settings.learning import ModelConfig, TrainConfig

TASK = Regression(Target(mean=0, scale=1))
WAYS = [clipping.by_layers, clipping.side_by_side, clipping.one_by_one]


def norm(sums):
    return torch.cat([total.double().flatten() for total in sums]).norm().item()


@pytest.mark.parametrize(
    ("way", "dtype"),
    [
        *((way, torch.float32) for way in WAYS),
        (clipping.side_by_side, torch.float16),
        (clipping.one_by_one, torch.bfloat16),
    ],
)
def test_no_size_of_weights_or_inputs_takes_a_gradient_past_the_clip(way, dtype):
    model = build_model(ModelConfig(name="mlp", hidden=1), (1,), 1).to(dtype)
    _, first, _, last = model
    norms = []
    for size in np.geomspace(1, torch.finfo(dtype).max / 2, 40):
        # The first makes the factor tiny. The second makes a slope tiny, beside a huge input.
        for hidden, weight in ((size**0.5, 1), (size, 1 / size)):
            nn.init.zeros_(first.weight), nn.init.constant_(first.bias, hidden)
            nn.init.zeros_(last.bias), nn.init.constant_(last.weight, weight)
            x, y = torch.ones(1, 1, dtype=dtype), torch.zeros(1, dtype=dtype)
            norms += [norm(way(model, TASK, x, y, clip)) / clip for clip in (1e-9, 1e-5)]
    assert max(norms) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_samples_that_the_model_cannot_take_add_nothing_and_raise_nothing(way):
    model = build_model(ModelConfig(name="logistic"), (4,), 1)
    assert norm(way(model, TASK, torch.ones(2, 3), torch.ones(2), 1.0)) == 0


class Marked(nn.Linear):
    """It writes only when it meets a value that no made-up sample has."""

    def __init__(self, write):
        super().__init__(2, 1)
        self.register_buffer("offset", torch.zeros(1), persistent=False)
        self.write, self.factor, self.seen = write, 1.0, []

    def forward(self, x):
        if x[0, 0] == 77:
            self.write(self)
        return super().forward(x) * self.factor + self.offset + len(self.seen)


@pytest.mark.parametrize("way", [clipping.side_by_side, clipping.one_by_one])
@pytest.mark.parametrize(
    "write",
    [
        lambda model: model.weight.data.add_(5),
        lambda model: setattr(model.weight, "data", model.weight.data + 5),
        lambda model: model.offset.add_(5),
        lambda model: setattr(model, "offset", model.offset + 5),
        lambda model: setattr(model, "factor", 5.0),
        lambda model: model.seen.append(5),
        lambda model: model.bias.data.add_(5) and 1 / 0,
    ],
)
def test_a_rare_write_reaches_neither_another_sample_nor_the_model(way, write):
    model, x, y = Marked(write), torch.tensor([[77.0, 1], [1, 2]]), torch.zeros(2)
    before = model(x[1:])
    other, rare = (way(model, TASK, x[[row]], y[:1], 1e6) for row in (1, 0))
    assert model(x[1:]) == before
    both = way(model, TASK, x, y, 1e6)
    torch.testing.assert_close(both, [a + b for a, b in zip(other, rare, strict=True)])


class Bag(nn.Module):
    def __init__(self, max_norm=1.0):
        super().__init__()
        self.words, self.head = nn.Embedding(9, 4, max_norm=max_norm), nn.Linear(4, 2)

    def forward(self, x):
        return self.head(self.words(x).mean(1))


def frozen_bag():
    model = Bag(max_norm=50.0)
    model.words.requires_grad_(False)
    return model


def observed():
    return nn.Sequential(quantization.FakeQuantize(), nn.Linear(12, 2))


class Highest(nn.Linear):
    def __init__(self):
        super().__init__(12, 2)
        self.highest = 0.0

    def forward(self, x):
        self.highest = max(self.highest, float(x.max()))
        return super().forward(x)


def old_weight_norm():
    return nn.utils.weight_norm(nn.Linear(12, 2))


def learner(target):
    spec = Spec(
        shape=(12,), dtype="float32", classes=("a", "b"), columns=None, mean=(0,), scale=(1,),
        takes_integers="bag" in target.lower(),
    )  # fmt: skip
    train = TrainConfig(epochs=1, batch_size=4, lr=0.1, loss="cross_entropy")
    return PrivateLearner(Learner.of(ModelConfig(name="custom", _target_=target), train, spec, 0))


@pytest.mark.parametrize(
    ("target", "named"),
    [
        (f"{__name__}.Bag", "words.weight"),
        (f"{__name__}.frozen_bag", "words.weight"),
        (f"{__name__}.observed", "0.activation_post_process"),
        (f"{__name__}.Highest", "highest"),
        ("unlike_models.MaxNorm", "weight"),
    ],
)
def test_a_model_that_writes_to_itself_is_refused_with_the_name_of_what_it_writes(target, named):
    with pytest.raises(InputError, match=f"does not go with .*{named}"):
        learner(target).check_model()


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_models_that_keep_nothing_are_accepted():
    names = ["dropping", "parametrised", "Recurrent", "Checkpointed", "Wrapper", "Noted", "masked"]
    for target in (f"{__name__}.old_weight_norm", *(f"unlike_models.{name}" for name in names)):
        accepted = learner(target)
        accepted.check_model()
        assert accepted.step_work().matrix > 0
