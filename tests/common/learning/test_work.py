import subprocess
import sys

import pytest
import torch
import unlike_models
from torch import nn

from mecfl.common._data.spec import Spec
from mecfl.common._learning import model_work
from mecfl.common._learning.models import build_model
from mecfl.common._learning.sgd import stepper
from mecfl.common._learning.tasks.classification import Classification
from mecfl.common._learning.tasks.loss import Loss
from mecfl.common._learning.training import Learner
from mecfl.common._learning.work import counting
from mecfl.common._machines.logistic import logistic_step_work
from mecfl.common._machines.processor import read_profile
from mecfl.common._settings.learning import ModelConfig, TrainConfig


def spec(*shape, **more):
    classes = tuple("0123456789")
    return Spec(
        shape=shape, dtype="uint8", classes=classes, columns=None, mean=(0,), scale=(1,), **more
    )


def relative_work(model, spec):
    return model_work.relative_work(model, spec, 10)


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0][:, -1]


def test_built_in_models_by_hand():
    def work(**settings):
        return relative_work(build_model(ModelConfig(**settings), (1, 28, 28), 10), spec(1, 28, 28))

    assert work(name="logistic") == 1
    assert work(name="mlp", hidden=64) == pytest.approx((2 * 784 * 64 + 3 * 640) / (2 * 7840))
    convolutions = 2 * 784 * 8 * 25 + 3 * 196 * 16 * 200
    assert work(name="cnn") == pytest.approx((convolutions + 3 * 7840) / (2 * 7840))


def test_frozen_layers_have_no_backward_pass():
    model = nn.Sequential(nn.Linear(20, 100).requires_grad_(False), nn.Linear(100, 10))
    assert relative_work(model, spec(20)) == (2000 + 2 * 1000) / (2 * 200)


def test_layers_that_torchs_counter_passes_over_or_miscounts():
    steps = 30 * 4 * 10 * (3 + 10)  # the multiplications of the forward pass
    lstm = relative_work(Recurrent(3, 10, batch_first=True), spec(30, 3))
    assert 2 * steps < lstm * 2 * 900 < 3 * steps
    assert relative_work(nn.EmbeddingBag(100, 10), spec(12, takes_integers=True)) == 1
    depthwise = nn.Sequential(nn.Conv1d(10, 10, 5, groups=10), nn.Flatten())
    assert relative_work(depthwise, spec(10, 5)) == 2 * 50 / (2 * 500)


def train(batch_size, **more):
    settings = {"lr": 0.1, "epochs": 1, "loss": "cross_entropy"} | more
    return TrainConfig(batch_size=batch_size, **settings)


def learner(model, shape, batch_size=32, **more):
    return Learner.of(ModelConfig.model_validate(model), train(batch_size, **more), spec(*shape), 0)


def step_work(model, *shape, batch_size=8, dtype=torch.float32):
    def batch_of(samples):
        return torch.ones(samples, *shape, dtype=dtype), torch.zeros(samples, dtype=torch.int64)

    step = stepper(model, train(batch_size), Loss(Classification(spec(1).classes)))
    return model_work.count_step(step, batch_of, batch_size)


@pytest.mark.parametrize("loss", ["squared_error", "cross_entropy"])
@pytest.mark.parametrize(("shape", "batch_size"), [((1, 28, 28), 32), ((7,), 1), ((5, 3), 1001)])
def test_the_logistic_formula_is_the_count(shape, batch_size, loss):
    counted = model_work.step_work(learner({"name": "logistic"}, shape, batch_size, loss=loss))
    assert counted == logistic_step_work(shape, 10, batch_size, loss)


def test_the_kinds_of_the_small_cnn_by_hand():
    work = model_work.step_work(learner({"name": "cnn"}, (1, 28, 28)))
    assert work.convolution == 32 * 2 * (2 * 784 * 8 * 25 + 3 * 196 * 16 * 200)
    assert (work.matrix, work.grouped_convolution) == (32 * 2 * 3 * 7840, 0)


def test_values_by_hand_and_views_write_none():
    def work(*layers):
        return step_work(nn.Sequential(nn.Linear(4, 6), *layers, nn.Linear(6, 10)), 4)

    plain = work()
    assert work(nn.Tanh()).values - plain.values == 2 * 8 * 6  # forward and backward
    viewing = work(nn.Unflatten(1, (2, 3)), nn.Flatten())
    assert viewing.values == plain.values
    assert viewing.calls > plain.calls


def test_grouped_and_transposed_convolutions_by_hand():
    grouped = nn.Sequential(nn.Conv1d(10, 10, 5, groups=5), nn.Flatten())
    work = step_work(grouped, 10, 5)
    assert (work.convolution, work.grouped_convolution) == (0, 8 * 2 * 2 * 100)
    transposed = nn.Sequential(nn.ConvTranspose1d(3, 1, 2, stride=2), nn.Flatten())
    assert step_work(transposed, 3, 5).convolution == 8 * 2 * 2 * 5 * 6


def test_a_frozen_layer_has_only_the_passes_that_others_need():
    def products(frozen):
        model = nn.Sequential(nn.Linear(20, 30), nn.Linear(30, 10))
        model[frozen].requires_grad_(False)
        return step_work(model, 20).matrix / (8 * 2)

    assert products(frozen=0) == 600 + 2 * 300
    assert products(frozen=1) == 2 * 600 + 2 * 300


class Last(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        output = self.layer(x)
        return (output[0] if isinstance(output, tuple) else output)[:, -1, :10]


@pytest.mark.parametrize(("kind", "gates"), [(nn.LSTM, 4), (nn.GRU, 3), (nn.RNN, 1)])
def test_recurrent_layers_by_hand(kind, gates):
    layer = kind(3, 20, num_layers=2, bidirectional=True, batch_first=True)
    forward = 8 * 2 * 30 * 2 * gates * 20 * ((3 + 20) + (40 + 20))
    # The first layer needs no gradient by its input, nor the first step by its state.
    assert 2.9 * forward < step_work(Last(layer), 30, 3).matrix <= 3 * forward


def test_attention_and_bilinear_layers_by_hand():
    layer = nn.TransformerEncoderLayer(16, 2, 32, dropout=0, batch_first=True)
    projections, attention, dense = 4 * 16 * 16, 2 * 5 * 16, 2 * 16 * 32
    by_input = 3 * 16 * 16  # nothing below needs this gradient
    expected = 8 * 5 * 2 * (3 * (projections + attention + dense) - by_input)
    assert step_work(Last(layer), 5, 16).matrix == expected

    class Square(nn.Bilinear):
        def forward(self, x):
            return super().forward(x, x)

    assert step_work(Square(6, 6, 10), 6).matrix == 8 * 2 * 2 * 360


@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_an_embeddings_table_is_written_unless_it_is_sparse_or_frozen(kind):
    def values(rows, tokens=12, trains=True, **options):
        table = kind(rows, 10, **options).requires_grad_(trains)
        model = nn.Sequential(table if kind is nn.EmbeddingBag else Last(table), nn.Linear(10, 10))
        return step_work(model, tokens, dtype=torch.int64).values

    assert values(1100) - values(100) == 2 * 1000 * 10  # its gradient, and the step
    assert values(1100, sparse=True) == values(100, sparse=True)
    assert values(1100, trains=False) == values(100, trains=False)
    assert values(100, tokens=13, trains=False) - values(100, trains=False) >= 8 * 10


def tokens(num_classes):
    return nn.EmbeddingBag(50, num_classes)


def test_a_learner_counts_token_ids_and_its_optimiser(monkeypatch):
    monkeypatch.setattr(unlike_models, "tokens", tokens, raising=False)
    model = ModelConfig.model_validate({"_target_": "unlike_models.tokens"})
    ids = spec(12, takes_integers=True)
    sgd = model_work.step_work(Learner.of(model, train(32), ids, 0))
    adam = model_work.step_work(Learner.of(model, train(32, optimizer="adam"), ids, 0))
    assert sgd.values > 32 * 12 * 10
    assert adam.values - sgd.values == 8 * 500


@pytest.mark.parametrize("name", ["normed", "dropping", "Checkpointed", "Recurrent", "Wrapper"])
def test_two_small_batches_tell_the_work_of_a_large_one(name, monkeypatch):
    one = learner({"_target_": f"unlike_models.{name}"}, (12,), batch_size=37)
    before = one.model.save(one.model.initial_weights), torch.get_rng_state().tolist()
    extrapolated = model_work.step_work(one)
    assert (one.model.save(one.model.initial_weights), torch.get_rng_state().tolist()) == before
    monkeypatch.setattr(model_work, "_MORE", 37)
    assert extrapolated == model_work.step_work(one)


def test_batch_norm_is_counted_on_lone_samples_too():
    work = model_work.step_work(learner({"_target_": "unlike_models.normed"}, (12,), batch_size=1))
    assert work.matrix == 2 * (2 * 72 + 3 * 60)


@pytest.mark.slow
def test_counting_does_not_import_torchs_compiler():
    code = (
        "import sys, torch; from mecfl.common._learning.model_work import count_step;"
        "batch_of = lambda n: (torch.ones(n, 3), torch.ones(3, 5));"
        "assert count_step(lambda x, y, rate: x @ y, batch_of, 10).matrix == 300;"
        "assert 'torch._dynamo' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("arch", "pi4_s", "pi5_s"), [("resnet18", 10.918, 5.843), ("mobilenet_v2", 15.274, 7.218)]
)
def test_a_pis_time_is_near_the_published_one(arch, pi4_s, pi5_s):
    """Javier Fernandez-Marques measured timm's twins, in jafermarq/federated-embedded-vision."""
    with torch.device("meta"):  # it has shapes and no values, so nothing is computed
        model = build_model(ModelConfig(name="torchvision", arch=arch), (3, 224, 224), 10)
        work = step_work(model, 3, 224, 224, batch_size=16)
    for board, published_s in [("pi4", pi4_s), ("pi5", pi5_s)]:
        assert 1 / 1.25 < read_profile(board).batch_s(work) / published_s < 1.25


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_any_code_can_be_counted_and_gives_what_it_gave(mode):
    model = nn.Sequential(nn.Conv1d(2, 3, 5), nn.Flatten(), nn.Linear(12, 7))
    x = torch.randn(6, 2, 8)
    with mode(), counting() as work:
        counted = model(x)
    assert torch.equal(counted, model(x))
    assert (work["convolution"], work["matrix"]) == (2 * 6 * 4 * 30, 2 * 6 * 12 * 7)


def test_fused_attention_is_counted_as_its_products():
    x = torch.randn(3, 2, 5, 8, requires_grad=True)
    with counting() as work:
        nn.functional.scaled_dot_product_attention(x, x, x).sum().backward()
    assert work["matrix"] == 3 * 2 * (2 * 3 * 2 * 5 * 5 * 8)  # three passes over two products
