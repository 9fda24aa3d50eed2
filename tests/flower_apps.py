"""A small Flower app, as a user would write it, and a way to run it wrapped or plain."""

import random
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from harness import ROOT, Result
from local_grid import LocalGrid
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import mecfl

BOARDS = "cell.hardware=pi4 cell.link=lte edge.hardware=laptop"
_numbers = count()


@cache
def digits():
    with np.load(ROOT / "common/_data/digits.npz") as arrays:
        order = np.random.default_rng(0).permutation(12_000)
        return torch.tensor(arrays["x_train"][order]), torch.tensor(arrays["y_train"][order])


def part(index, samples):
    return TensorDataset(*(one[index * samples :][:samples] for one in digits()))


def network(arrays=None):
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 10))
    if arrays:
        model.load_state_dict(arrays.to_torch_state_dict())
    return model


def train(arrays, dataset, batch_size=20, epochs=1):
    model = network(arrays)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(epochs):
        for pictures, labels in DataLoader(dataset, batch_size, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(pictures / 255), labels.long()).backward()
            optimizer.step()
    return ArrayRecord(model.state_dict())


@torch.no_grad()
def scores(arrays, dataset):
    pictures, labels = dataset.tensors
    right = network(arrays)(pictures / 255).argmax(1) == labels
    return MetricRecord({"accuracy": right.double().mean().item(), "num-examples": len(labels)})


def client(*, mods=(mecfl.energy_mod,), samples=40, cap=None, learn=train, before=None):
    """With a cap it offloads. `before` is given the partition and the round of each training."""
    app = ClientApp(mods=list(mods))

    @app.train()
    def _(message, context):
        index = context.node_config["partition-id"]
        data = part(index, samples)
        if cap is not None:
            data = mecfl.offload(data, message, context, max_exposure=cap)
        if before:
            before(index, message.content["config"]["server-round"])
        metrics = MetricRecord({"num-examples": len(data)})
        content = {"arrays": learn(message.content["arrays"], data), "metrics": metrics}
        return Message(RecordDict(content), reply_to=message)

    @app.evaluate()
    def _(message, context):
        metrics = scores(message.content["arrays"], part(context.node_config["partition-id"], 30))
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def start(strategy, grid, rounds=2, **more):
    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    return strategy.start(grid, ArrayRecord(network().state_dict()), rounds, **more)


def priced(settings="", grid=None, *, strategy=None, rounds=2, edge=None, config_dir=None, **more):
    """The run's folder, with the strategy's own result as `result`."""
    out = Path(f"app{next(_numbers)}").absolute()
    settings = ["report=false", "server.host=127.0.0.1", f"out={out}", *settings.split()]
    strategy = strategy or FedAvg(fraction_evaluate=0)
    wrapper = mecfl.EnergyAware(strategy, settings, edge=edge, config_dir=config_dir)
    run = Result(out)
    run.result = start(wrapper, grid or LocalGrid(client(), 3), rounds, **more)
    return run


def assert_equal_arrays(ours, theirs, atol=0):
    ours, theirs = dict(ours.to_torch_state_dict()), dict(theirs.to_torch_state_dict())
    torch.testing.assert_close(ours, theirs, rtol=0, atol=atol)
