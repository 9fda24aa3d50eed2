"""DP-SGD's parts, and private runs in emulation."""

from pathlib import Path

import numpy as np
import privacy_oracle
import pytest
import torch
import unlike_models
from harness import read_csv
from scipy import stats
from sensor_logs import OWN, greenhouse, save, tank
from torch import nn

from mecfl.common._data.spec import Target
from mecfl.common._learning.models import build_model
from mecfl.common._learning.privacy import clipping
from mecfl.common._learning.privacy.mechanism import Mechanism, PrivateLoss
from mecfl.common._learning.privacy.randomness import SecureDraw
from mecfl.common._learning.tasks.classification import Classification
from mecfl.common._learning.tasks.regression import Regression
from mecfl.common._settings.learning import ModelConfig

PRIVATE = "run method=dp_fedavg runtime.workers=1 cell.devices=3 rounds=4 train.batch_size=32"
TASKS = [
    Classification(("a", "b", "c")),
    Classification(("a", "b", "c"), "squared_error"),
    Regression(Target(mean=0, scale=1)),
]
BUILT_IN = ["logistic", "mlp", "cnn", "conv1d"]
USERS = ["wrapped", "closure", "masked", "clipped", "projected", "Checkpointed", "Recurrent"]


def case(name, task):
    torch.manual_seed(0)
    shape = (1, 4, 3) if name in BUILT_IN else (12,)
    if name in BUILT_IN:
        model = build_model(ModelConfig(name=name, hidden=5), shape, task.outputs)
    else:
        model = getattr(unlike_models, name)(task.outputs)
    x = 3 * torch.randn(9, *shape)
    y = torch.randn(9) if task.outputs == 1 else torch.randint(3, (9,))
    return model, x, y, clipping.quickest_sum(model, task, x[:3], y[:3])


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


@pytest.mark.parametrize("task", TASKS, ids=["entropy", "squared", "regression"])
@pytest.mark.parametrize("name", BUILT_IN + USERS)
def test_the_clipped_sum_is_that_of_torchs_own_clipping_sample_by_sample(name, task):
    model, x, y, clipped_sum = case(name, task)
    expected = 0
    for sample, target in zip(x, y, strict=True):
        model.zero_grad()
        task.loss(model(sample[None]), target[None]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.7)
        expected += flat(w.grad for w in clipping.trainable(model))
    found = flat(clipped_sum(model, task, x, y, 0.7))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("extreme", [1e4, 1e25, 3e38, float("nan")])
@pytest.mark.parametrize("name", ["logistic", "mlp", "cnn", "Checkpointed"])
def test_one_extreme_sample_moves_a_noiseless_step_by_no_more_than_the_clip(name, extreme):
    for task in TASKS:
        model, x, y, clipped_sum = case(name, task)
        mechanism = Mechanism(0.5, 0.0, 8, np.random.default_rng(0))
        loss, gradients = PrivateLoss(task, mechanism=mechanism, clipped_sum=clipped_sum), []
        x[0] = extreme
        for first in (0, 1):
            loss.backward(model, x[first:], y[first:])
            gradients.append(flat(w.grad for w in clipping.trainable(model)))
        assert (gradients[0] - gradients[1]).norm() <= 0.5 / 8 * (1 + 1e-4)
        assert gradients[1].norm() > 0


def test_secure_numbers_have_their_distributions_and_batches_are_drawn_by_chance():
    draw = SecureDraw()
    assert stats.kstest(draw.standard_normal(50_000), "norm").pvalue > 1e-9
    assert stats.kstest(draw.random(50_000), "uniform").pvalue > 1e-9
    batches = Mechanism(1, 1, 50, np.random.default_rng(0)).batches(200, 50 * 2000)
    sizes = [len(positions) for positions, _ in batches]
    assert (np.mean(sizes), np.var(sizes)) == pytest.approx((50, 50 * 0.75), rel=0.08)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.3, 1e-5), (2, 1e-5), (8, 1e-7)])
def test_a_second_accountant_confirms_each_devices_epsilon(mecfl, epsilon, delta):
    rows = "name,samples,gain_db,cpu_ghz,budget_j\na,20,-90,1,50\nb,300,-90,1,50\nc,900,-90,1,50\n"
    Path("cell.csv").write_text(rows)
    given = f"privacy.epsilon={epsilon} privacy.delta={delta}"
    run = mecfl(f"{PRIVATE} {given} cell.file=cell.csv train.steps=3 dropout=0.2")
    counted = [row for row in run.devices if row["private_steps"]]
    assert len({row["sampling_rate"] for row in counted}) > 1
    for row in counted:
        second = privacy_oracle.of_row(row, delta)
        assert second * 0.999 <= row["epsilon"] <= second * 1.03
        assert row["sampling_rate"] == pytest.approx(min(32 / row["samples"], 1))
    assert run.summary["epsilon"] == max(run.column("epsilon"))
    assert 0.999 * epsilon < run.summary["epsilon"] <= epsilon
    assert f"Privacy: epsilon is at most {epsilon} in this run on every device" in run.out


def test_a_resumed_run_goes_on_exactly_and_ends_when_its_budget_is_spent(mecfl):
    whole = mecfl(f"{PRIVATE} privacy.rounds=4 rounds=9")
    assert (whole.summary["stop_reason"], whole.summary["rounds"]) == ("privacy", 4)
    mecfl(f"{PRIVATE} privacy.rounds=4 rounds=2 out=part")
    mecfl("run resume=part rounds=9").assert_same_as(whole)
    mecfl(f"{PRIVATE} out=ended")
    mecfl("run resume=ended rounds=9").assert_same_as(whole)


@pytest.mark.parametrize(
    "parts",
    [
        "aggregation=yogi compression=quantize",
        "compression=top_k train.momentum=0.5 train.steps=2",
        "local=scaffold aggregation.combine=median train.steps=2",
        "policy=least_energy selection=random selection.count=2",
        "policy=hybrid offload.max_exposure=0.1",
        "model=cnn train.steps=4 aggregation.lr=0.02",
    ],
)
def test_privacy_composes_with_the_other_parts(mecfl, parts):
    run = mecfl(
        f"{PRIVATE} privacy.epsilon=20 rounds=10 aggregation.ema=0 aggregation.lr=0.1 {parts}"
    )
    assert run.summary["accuracy"] > 0.4
    assert 0 < run.summary["epsilon"] <= 20


def test_a_forecast_learns_privately_from_windows_that_share_no_row(mecfl):
    save(tank(9000), "tank.csv")
    line = f"{OWN} data.path=tank.csv data.window=2 data.horizon=1 privacy.epsilon=4 train.steps=4"
    line += " policy=optimal offload.max_exposure=0"
    assert "Set data.stride=3" in mecfl(line, status=2).err
    assert mecfl(f"{line} data.stride=3 train.batch_size=128").summary["r2"] > 0.9


def test_the_extra_work_is_charged_to_devices_and_a_plan_agrees(mecfl):
    cell = "cell.hardware=pi4 edge.hardware=laptop model=mlp rounds=1"
    plain, private = mecfl(f"{PRIVATE} {cell} privacy.epsilon=null"), mecfl(f"{PRIVATE} {cell}")
    more = private.devices[0]["train_s"] / plain.devices[0]["train_s"]
    assert 1.1 < more < 5
    assert private.devices[0]["train_j"] / plain.devices[0]["train_j"] == pytest.approx(more, 1e-3)
    edges = [read_csv(run.folder / "members.csv")[-1]["batch_s"] for run in (plain, private)]
    assert edges[0] == edges[1]
    plan = mecfl(f"plan --config-dir {private.folder} --config-name config report=false")
    assert plan.rounds[0]["time_s"] == pytest.approx(private.rounds[0]["time_s"])


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("train.steps=null", "train.epochs"),
        ("train.steps_follow_gamma=true", "train.steps_follow_gamma"),
        ("train.class_weights=balanced", "train.class_weights"),
        ("selection=oort", "selection=oort"),
        ("local._target_=mine.Rule", "a local rule of your own"),
        ("model._target_=mine.normed", "BatchNorm"),
        ("model._target_=mine.Counting", "running statistics"),
        ("model._target_=mine.Remembering", "other state"),
        ("privacy.epsilon=0.01 privacy.delta=1e-30", "no noise can show"),
    ],
)
def test_what_cannot_keep_the_guarantee_is_refused_by_name(mecfl, line, named):
    Path("mine.py").write_text(MINE)
    save(greenhouse(90), "a.csv")
    run = mecfl(f"{PRIVATE} data=auto data.path=a.csv {line}", status=(1, 2))
    assert named in run.err
    assert not (run.folder / "checkpoint.zip").exists()


MINE = """
import torch
from torch import nn
from mecfl.client.local import LocalRule

class Rule(LocalRule):
    def train(self, model, batches, context):
        pass

def normed():
    return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3, track_running_stats=False))

class Counting(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.register_buffer("seen", torch.zeros(4))

    def forward(self, x):
        self.seen += x.sum(0) * self.training
        return super().forward(x)

class Remembering(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.last = 0.0

    def forward(self, x):
        self.last += float(x.sum()) * self.training
        return super().forward(x)
"""
