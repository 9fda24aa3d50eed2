import json
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvgM, FedYogi
from harness import copy_example

from mecfl.server.aggregation.momentum import Momentum
from mecfl.server.aggregation.yogi import Yogi
from mecfl.testbed._runtimes.inprocess import InProcessGrid

SIZES = {"a": 30, "b": 50, "c": 20}


def numpy_run(x, y, w, rule, lr, decay, ema):
    """Two whole-batch steps on each device, then the server's rule, for five rounds."""
    m = v = 0
    shown, parts = w, np.split(np.arange(100), np.cumsum(list(SIZES.values()))[:-1])
    for t in range(1, 6):
        d = 0
        for rows in parts:
            local = w.copy()
            for _ in range(2):
                p = np.exp(x[rows] @ local.T)
                error = p / p.sum(1, keepdims=True) - np.eye(3)[y[rows]]
                local -= 0.3 * 0.9 ** (t - 1) * error.T @ x[rows] / len(rows)
            d += len(rows) / 100 * (local - w)
        m = 0.7 * m + (d if rule == "momentum" else 0.3 * d)
        v = 0.99 * v + 0.01 * d**2 if rule == "adam" else v - 0.01 * d**2 * np.sign(v - d**2)
        step = {"mean": d, "momentum": m}.get(rule, m / (np.sqrt(v) + 0.001))
        w = w + lr / (1 + decay * t) * step
        shown = shown + max(1 - ema, 1 / t) * (w - shown)
    return shown


@pytest.mark.parametrize(("decay", "ema"), [(0, 0), (0.2, 0.7)])
@pytest.mark.parametrize(
    ("rule", "lr"), [("mean", 1), ("momentum", 1), ("adam", 0.03), ("yogi", 0.03)]
)
def test_whole_batches_end_on_the_weights_of_a_numpy_calculation(mecfl, rule, lr, decay, ema):
    y = np.arange(100) % 3
    x = np.float32(np.random.default_rng(0).normal(size=(100, 4)) + y[:, None])
    who = np.repeat(list(SIZES), list(SIZES.values()))
    np.savez("a.npz", x_train=x, y_train=y, x_test=x, y_test=y, who=who)
    line = "run data=npz data.path=a.npz partition=column partition.column=who policy=fedavg"
    line += " train.loss=cross_entropy train.batch_size=50 train.steps=2 stop.epsilon=null"

    def weights(run):
        return np.column_stack([run.model["weight"], run.model["bias"]]).astype(float)

    first = mecfl(line, "rounds=1", "train.lr=1e-30")
    card = json.loads((first.folder / "model.json").read_text())
    scaled = np.column_stack([(x - card["mean"]) / card["scale"], np.ones(100)])
    run = mecfl(
        f"{line} rounds=5 train.lr_decay=0.9 aggregation={rule}",
        f"aggregation.lr_decay={decay}",
        f"aggregation.ema={ema}",
    )
    expected = numpy_run(scaled, y, weights(first), rule, lr, decay, ema)
    np.testing.assert_allclose(weights(run), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("ours", "flowers"),
    [
        (Momentum(lr=0.5), FedAvgM(server_learning_rate=0.5, server_momentum=0.7)),
        (Yogi(), FedYogi(eta=0.03, beta_1=0.7, beta_2=0.99, tau=0.001)),
    ],
)
def test_momentum_and_yogi_agree_with_flowers_strategies(ours, flowers):
    grid, draw, state = InProcessGrid(2, paced=False), np.random.default_rng(0), {}
    weights = draw.normal(size=5)
    arrays = ArrayRecord({"w": Array(weights)})
    for round_ in range(1, 7):
        change = draw.normal(size=5) / round_**2
        sent = flowers.configure_train(round_, arrays, ConfigRecord(), grid)
        trained = ArrayRecord({"w": Array(arrays["w"].numpy() + change)})
        content = RecordDict({"arrays": trained, "metrics": MetricRecord({"num-examples": 1})})
        arrays, _ = flowers.aggregate_train(round_, [Message(content, 1, "train") for _ in sent])
        weights = weights + ours.lr * ours.direction(change, state)
        np.testing.assert_allclose(arrays["w"].numpy(), weights)


def test_running_statistics_are_averaged_and_never_optimised_or_compressed(mecfl):
    Path("normed.py").write_text(
        "from torch import nn\n"
        "def Net(): return nn.Sequential(nn.BatchNorm2d(1), nn.Flatten(), nn.Linear(784, 10))\n"
    )
    line = "run model._target_=normed.Net policy=fedavg train.steps=3 rounds=2 cell.devices=2"
    plain, other = mecfl(line), mecfl(line, "aggregation=adam", "compression=quantize")
    for name in ("0.running_mean", "0.running_var", "0.num_batches_tracked"):
        assert plain.model[name] == other.model[name]
    assert other.model["0.num_batches_tracked"] == 6
    assert other.column("upload_bytes")[0] == 7852 / 2 + 4 * 4 + 3 * 4


@pytest.mark.slow
def test_the_documented_selection_and_aggregation_run_and_resume_with_their_state(mecfl):
    copy_example("server_parts")
    line = "run --config-dir conf selection=fullest aggregation=signed cell.battery_j=[100,300]"
    first = mecfl(line, "rounds=2", "stop.epsilon=null")
    assert first.rounds[0]["left_out"] == "7 not_selected"
    resumed = mecfl("run --config-dir conf rounds=4", f"resume={first.folder}")
    resumed.assert_same_as(mecfl(line, "rounds=4", "stop.epsilon=null"))
