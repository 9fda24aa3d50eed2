"""What the wrapper gains and costs: python benchmarks/flower_app.py MNIST_ROOT

First, the example app's modelled time to 95% on twenty Pi 4s, as written and with an edge.
Then, how much the mod slows a small CNN's training, in measured time.
"""

import contextlib
import io
import logging
import random
import sys
import time
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from local_grid import LocalGrid
from measuring import row, scratch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import MNIST

import mecfl

sys.path.append(str(Path(__file__).parent.parent / "examples/flower_app"))
from digits_app import client_app, task

CELL = ["cell.hardware=pi4", "cell.link=wifi", "edge.hardware=laptop", "report=false"]
TARGET, MOST_ROUNDS = 0.95, 200
RATES, TUNING_SEED, SEEDS = (0.1, 0.2, 0.4), 0, (1, 2, 3)


class ReachedError(Exception):
    """Flower's loop has no other way to stop early."""


def to_target(data: str, classes: int, lr: float, policy: str, seed: int) -> tuple[float, ...]:
    """Seconds, rounds and joules. They are infinite for a miss."""

    def test(_: int, arrays: ArrayRecord) -> MetricRecord:
        if (scores := task.scores(arrays, *task.digits(data, "test")))["accuracy"] >= TARGET:
            raise ReachedError
        return MetricRecord(scores)

    random.seed(seed), torch.manual_seed(seed)
    config = {"data": data, "classes": classes, "lr": lr, "max-exposure": 0.05}
    strategy = mecfl.EnergyAware(
        FedAvg(fraction_evaluate=0),
        [*CELL, f"policy={policy}", f"seed={seed}", "server.host=127.0.0.1", f"out={scratch()}"],
        edge=lambda arrays, samples: task.train(arrays, samples, lr),
    )
    grid, first = LocalGrid(client_app.app, 20, config), ArrayRecord(task.network().state_dict())
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            strategy.start(grid, first, MOST_ROUNDS, evaluate_fn=test)
    except ReachedError:
        summary = mecfl.load(strategy.folder).summary
        return summary["time_s"], summary["rounds"], summary["total_j"]
    return (np.inf,) * 3


def gains(root: str) -> None:
    arrays = {}
    for split in ("train", "test"):
        mnist = MNIST(root, train=split == "train")
        arrays |= {f"x_{split}": mnist.data.numpy(), f"y_{split}": mnist.targets.numpy()}
    np.savez(data := f"{scratch()}.npz", **arrays)
    row("Classes", "Policy", "Rate", "To 95% (s)", "Each seed", "Rounds", "total_j")
    for classes in (2, 10):
        # The rate is the best one for the app as it is written, and the edge gets no other.
        lr = min(RATES, key=lambda lr: to_target(data, classes, lr, "fedavg", TUNING_SEED))
        for policy in ("fedavg", "edge_first"):
            runs = [to_target(data, classes, lr, policy, seed) for seed in SEEDS]
            seconds, rounds, joules = zip(*runs, strict=True)
            each = ", ".join(f"{one:.3g}" for one in seconds)
            row(classes, policy, lr, mean(seconds), each, float(mean(rounds)), mean(joules))


def cnn_app(mods: list) -> ClientApp:
    """The layers, the batches and one node's 4,000 samples are those of Flower's quickstart."""
    app = ClientApp(mods=mods)
    data = TensorDataset(torch.randn(4000, 3, 32, 32), torch.randint(10, (4000,)))

    @app.train()
    def _(message: Message, _: Context) -> Message:
        model = nn.Sequential(
            *(nn.Conv2d(3, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
            *(nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
        )
        optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
        for pictures, labels in DataLoader(data, batch_size=32, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(pictures), labels).backward()
            optimizer.step()
        metrics = MetricRecord({"num-examples": len(data)})
        content = {"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}
        return Message(RecordDict(content), reply_to=message)

    return app


def overhead() -> None:
    grids = [LocalGrid(cnn_app(mods), 1) for mods in ([], [mecfl.energy_mod])]
    seconds = np.zeros((22, 2))
    for round_, at in np.ndindex(seconds.shape):  # in turn, so that both meet the same machine
        started = time.perf_counter()
        (reply,) = grids[at].send_and_receive([Message(RecordDict(), 900, "train")])
        seconds[round_, at] = time.perf_counter() - started
        assert not reply.has_error(), reply.error
    plain, counted = seconds[2:].mean(0)
    row("Rounds", "Plain (s)", "With the mod (s)", "Slower by")
    row("3 to 22", plain, counted, f"{counted / plain - 1:.1%}")
    plain, counted = seconds[[10, 20]].mean(0)
    row("Those that are counted", plain, counted, f"{counted / plain - 1:.1%}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    logging.getLogger("flwr").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    overhead()
    gains(sys.argv[1])
