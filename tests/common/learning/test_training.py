import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from mecfl.common._data import load
from mecfl.common._data.partition import partition
from mecfl.common._data.spec_from_data import describe
from mecfl.common._learning.evaluation import Evaluator
from mecfl.common._learning.models import Logistic, build_model
from mecfl.common._learning.sgd import has_closed_form, stepper
from mecfl.common._learning.tasks.classification import LOSSES, Classification
from mecfl.common._learning.tasks.loss import Loss
from mecfl.common._learning.training import Learner
from mecfl.common._seeds import generator
from mecfl.common._settings.learning import DataConfig, ModelConfig, PartitionConfig, TrainConfig

DIGITS = DataConfig(name="digits")
NET = """
from torch import nn

def Net(in_features, num_classes, width=16):
    return nn.Sequential(nn.Flatten(), nn.Linear(in_features, width), nn.BatchNorm1d(width),
                         nn.ReLU(), nn.Dropout(0.1), nn.Linear(width, num_classes))
"""
ODD_NET = """
from torch import nn

class Net(nn.Linear):
    def __init__(self, in_features, num_classes):
        super().__init__(in_features, num_classes)

    def forward(self, x):
        return super().forward(nn.functional.dropout(x.flatten(1), 0.2))  # in tests too

    def _load_from_state_dict(self, state, prefix, metadata, *rest):
        assert metadata["version"]  # as torchvision's MNASNet does
        super()._load_from_state_dict(state, prefix, metadata, *rest)
"""


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["logistic", "mlp"])
def test_a_step_in_closed_form_equals_one_of_torchs_own_optimizer(name, loss):
    model = build_model(ModelConfig(name=name), (6,), 4)
    x, y = torch.linspace(-2, 3, 30).reshape(5, 6).sin(), torch.tensor([0, 3, 3, 1, 2])
    ours, theirs = copy.deepcopy(model), copy.deepcopy(model)
    train = TrainConfig(lr=1, batch_size=5, epochs=1, loss=loss)
    closed = Loss(Classification(tuple("abcd"), loss), allows_closed_form=True)
    assert has_closed_form(ours, train, closed)
    stepper(ours, train, closed)(x, y, 0.7)
    LOSSES[loss](theirs(x), y).backward()
    torch.optim.SGD(theirs.parameters(), 0.7).step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize(
    ("settings", "optimizer"),
    [
        ({"momentum": 0.9}, lambda p: torch.optim.SGD(p, 0.1, momentum=0.9)),
        (
            {"momentum": 0.5, "weight_decay": 0.2},
            lambda p: torch.optim.SGD(p, 0.1, 0.5, weight_decay=0.2),
        ),
        (
            {"optimizer": "adam", "weight_decay": 0.2},
            lambda p: torch.optim.Adam(p, 0.1, weight_decay=0.2),
        ),
        ({"prox_mu": 2, "momentum": 0.5}, lambda p: torch.optim.SGD(p, 0.1, 0.5)),
    ],
)
def test_local_optimisers_equal_torchs_own(settings, optimizer):
    x, y = torch.linspace(-2, 3, 30).reshape(5, 6).sin(), torch.tensor([0, 3, 3, 1, 2])
    start = Logistic(6, 4)
    ours, theirs = copy.deepcopy(start), copy.deepcopy(start)
    train = TrainConfig(lr=1, batch_size=5, epochs=1, loss="cross_entropy", **settings)
    step = stepper(ours, train, Loss(Classification(tuple("abcd")), allows_closed_form=True))
    torchs = optimizer(theirs.parameters())
    for _ in range(6):
        step(x, y, 0.1)
        torchs.zero_grad()
        pairs = zip(theirs.parameters(), start.parameters(), strict=True)
        distance = sum(((a - b.detach()) ** 2).sum() for a, b in pairs)
        (nn.functional.cross_entropy(theirs(x), y) + train.prox_mu / 2 * distance).backward()
        torchs.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_with_steps_a_device_goes_on_through_its_samples(mecfl, monkeypatch):
    seen, fit = [], Learner.fit
    monkeypatch.setattr(Learner, "fit", lambda *a, **k: seen.extend(k["order"]) or fit(*a, **k))
    line = "run policy=fedavg cell.devices=1 cell.samples=20 train.steps=3 train.batch_size=4"
    run = mecfl(line, "rounds=5", "stop.epsilon=null")
    assert run.column("processed") == [12] * 5
    assert [sorted(seen[start : start + 20]) for start in (0, 20, 40)] == [list(range(20))] * 3
    assert seen[:20] != seen[20:40]


def first_weights():
    train = TrainConfig(lr=0.3, batch_size=32, epochs=1, loss="squared_error")
    spec = describe(load.test_set(DIGITS, hold_out=True), DIGITS)
    vector = torch.tensor(
        Learner.of(ModelConfig(name="logistic"), train, spec, 0).model.initial_weights
    )
    return {"weight": vector[:-10].reshape(10, 784), "bias": vector[-10:]}


def plain_sgd(weights, rows, draw):
    x, y = load.training_set(DIGITS, hold_out=True).take(rows[draw.permutation(len(rows))])
    x, target = torch.tensor(x).flatten(1) / 255, torch.eye(10)[y.astype(int)]
    model = nn.Linear(784, 10)
    model.load_state_dict(weights)
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    for batch, wanted in zip(x.split(32), target.split(32), strict=True):
        optimizer.zero_grad()
        (((model(batch).softmax(1) - wanted) ** 2).sum() / len(batch)).backward()
        optimizer.step()
    return model.state_dict()


@pytest.fixture
def listed():
    """The rows of each device of `cell=listed`, in name order."""
    labels = load.training_set(DIGITS, hold_out=True).y
    parts = partition(labels, [2000, 1200, 800], PartitionConfig(name="iid"), seed=0)
    return dict(zip(["laptop", "phone", "sensor"], parts, strict=True))


def averaged(models, sizes):
    return {
        key: sum(m[key] * n for m, n in zip(models, sizes, strict=True)) / sum(sizes)
        for key in models[0]
    }


@pytest.mark.parametrize("policy", ["policy=fedavg", "policy=fixed policy.delta=0"])
def test_delta_0_is_fedavg(mecfl, listed, policy):
    weights = first_weights()
    for round_ in (1, 2):
        models = [
            plain_sgd(weights, rows, generator(0, "train", name, round_))
            for name, rows in listed.items()
        ]
        weights = averaged(models, [2000, 1200, 800])
    torch.testing.assert_close(mecfl(f"run cell=listed rounds=2 {policy}").model, weights)


@pytest.mark.parametrize("delta", [1, 0.25])
def test_the_edge_trains_on_what_devices_do_not_and_delta_1_is_central(mecfl, listed, delta):
    models, sizes, at_edge = [], [], []
    for name, rows in listed.items():
        leaving = generator(0, "offload", name, 1).permutation(len(rows))[: int(delta * len(rows))]
        at_edge.append(rows[leaving])
        if len(kept := np.delete(rows, leaving)):
            models.append(plain_sgd(first_weights(), kept, generator(0, "train", name, 1)))
            sizes.append(len(kept))
    models.append(
        plain_sgd(first_weights(), np.concatenate(at_edge), generator(0, "edge", round_=1))
    )
    expected = averaged(models, [*sizes, 4000 * delta])
    run = mecfl(f"run cell=listed rounds=1 policy=fixed policy.delta={delta}")
    torch.testing.assert_close(run.model, expected)


def test_own_model_with_batchnorm_and_dropout(mecfl):
    Path("own_net.py").write_text(NET)
    rows = [(0, 0), (1, 1), (2, 33), (3, 640)]  # none, one, a lone last sample, and 20 batches
    Path("cell.csv").write_text(
        "name,gain_db,cpu_ghz,budget_j,samples\n"
        + "".join(f"d{i},-100,1,50,{n}\n" for i, n in rows)
    )
    line = (
        "run model._target_=own_net.Net +model.width=24 cell.file=cell.csv train.loss=cross_entropy"
    )
    run = mecfl(line, "rounds=1", "policy=fedavg")
    assert run.column("status") == ["no_samples", "ok", "ok", "ok"]
    assert run.model["2.num_batches_tracked"].dtype == torch.int64
    assert run.model["2.num_batches_tracked"] == round((1 * 0 + 33 * 1 + 640 * 20) / 674)
    assert run.model["2.running_mean"].shape == (24,)
    assert run.model["2.running_mean"].abs().sum() > 0

    run = mecfl(line, "rounds=4")
    assert run.summary["accuracy"] > 0.6
    run.assert_same_as(mecfl(line, "rounds=4"))  # although the edge's thread draws numbers too


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 4, 32])
def test_batchnorm_never_takes_statistics_of_a_stub_of_a_batch(batch_size, monkeypatch):
    """Delta leaves a device any number of samples, so every remainder comes up."""
    Path("own_net.py").write_text(NET)
    monkeypatch.syspath_prepend(".")
    seen, forward = [], nn.BatchNorm1d.forward
    monkeypatch.setattr(
        nn.BatchNorm1d, "forward", lambda m, x: seen.append((len(x), m.training)) or forward(m, x)
    )
    data = load.training_set(DIGITS, hold_out=True)
    train = TrainConfig(lr=0.1, batch_size=batch_size, epochs=1, loss="cross_entropy")
    learner = Learner.of(ModelConfig(_target_="own_net.Net"), train, describe(data, DIGITS), 0)
    Evaluator(learner.model).evaluate(
        learner.model.initial_weights, data.subset(slice(2))
    )  # builds its working copy
    for count in [*range(1, 42), *range(320, 342, 3)]:  # the second lot spans two blocks of data
        seen.clear()
        learner.fit(learner.model.initial_weights, data.subset(slice(count)), generator(0, "train"))
        assert sum(size for size, _ in seen) == count
        for size, takes_statistics in seen:
            assert takes_statistics == (size >= min(8, batch_size) > 1), count
            assert size < batch_size + 8


@pytest.mark.parametrize(
    ("model", "least"),
    [
        ("mlp", 0.7),
        ("cnn", 0.7),
        ("torchvision model.arch=shufflenet_v2_x0_5 cell.samples=33 train.lr=0.001", 0),
    ],
)
def test_built_in_models_train_and_set_the_model_size(mecfl, model, least):
    run = mecfl(f"run cell.devices=2 rounds=2 train.loss=cross_entropy train.lr=0.1 model={model}")
    assert run.summary["accuracy"] > least
    row, count = run.devices[0], sum(tensor.numel() for tensor in run.model.values())
    assert row["upload_s"] == pytest.approx(32 * count / (row["upload_share"] * row["rate_bps"]))


def test_a_model_that_checks_versions_and_always_draws_repeats_and_resumes(mecfl):
    Path("odd_net.py").write_text(ODD_NET)
    line = "run model._target_=odd_net.Net cell.devices=2 cell.samples=100"
    mecfl(line, "rounds=1", "out=a")
    mecfl("run resume=a rounds=2").assert_same_as(mecfl(line, "rounds=2"))


def test_a_diverging_run_stops_with_its_last_good_model(mecfl):
    run = mecfl("run model=mlp train.loss=cross_entropy train.lr=1e5 cell.devices=2", status=1)
    assert "diverged" in run.err
    assert run.summary["stop_reason"] == "failed"
    assert all(np.isfinite(row["loss"]) for row in run.rounds)
