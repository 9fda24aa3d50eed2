"""A learning job on MNIST and 50 devices, as the rivals run it. The environment chooses it.

MODEL is logistic, mlp or cnn. With STEPS, a round has that many batches of 8 and the server uses
Adam. Without, it has an epoch in batches of 32 and the server takes the mean.
"""

import os
import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

DEVICES, RATE = 50, 0.3
ROUNDS, STEPS = int(os.environ.get("ROUNDS", 20)), int(os.environ.get("STEPS", 0))
BATCH = 8 if STEPS else 32


def model() -> nn.Module:
    name = os.environ.get("MODEL", "logistic")
    if name == "logistic":
        return nn.Linear(784, 10)
    if name == "mlp":
        return nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    first = nn.Conv2d(1, 8, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(8, 16, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)), *first, *second, nn.Flatten(), nn.Linear(784, 10)
    )


@cache
def mnist(split: str) -> tuple[Tensor, Tensor]:
    raw = Path(os.environ["DATA_ROOT"], "MNIST", "raw")
    x = np.fromfile(raw / f"{split}-images-idx3-ubyte", np.uint8, offset=16).reshape(-1, 784)
    y = np.fromfile(raw / f"{split}-labels-idx1-ubyte", np.uint8, offset=8)
    return torch.from_numpy(x), torch.from_numpy(y).long()


@cache
def test_set() -> tuple[Tensor, Tensor]:
    x, y = mnist("t10k")
    return x / 255, y


def share(device: int) -> tuple[Tensor, Tensor]:
    x, y = mnist("train")
    rows = torch.randperm(len(y) // DEVICES)[: STEPS * BATCH or None] * DEVICES + device
    return x[rows] / 255, y[rows]


def loss(scores: Tensor, y: Tensor) -> Tensor:
    return (scores.softmax(1) - nn.functional.one_hot(y, 10)).square().sum(1).mean()


def train(model: nn.Module, device: int) -> None:
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    x, y = share(device)
    for batch, labels in zip(x.split(BATCH), y.split(BATCH), strict=True):
        optimizer.zero_grad()
        loss(model(batch), labels).backward()
        optimizer.step()


@torch.no_grad()
def evaluate(model: nn.Module) -> None:
    x, y = test_set()
    accuracy = (torch.cat([model(part) for part in x.split(500)]).argmax(1) == y).float().mean()
    print(f"accuracy {accuracy:.1%} at {time.monotonic():.3f}", flush=True)
