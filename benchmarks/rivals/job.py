"""The paper's learning job as the rivals run it: 50 devices, 20 rounds, batch 32, rate 0.3."""

import os
import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

DEVICES, ROUNDS, BATCH, RATE = 50, 20, 32, 0.3


@cache
def mnist(split: str) -> tuple[Tensor, Tensor]:
    raw = Path(os.environ["DATA_ROOT"], "MNIST", "raw")
    x = np.fromfile(raw / f"{split}-images-idx3-ubyte", np.uint8, offset=16).reshape(-1, 784)
    y = np.fromfile(raw / f"{split}-labels-idx1-ubyte", np.uint8, offset=8)
    return torch.from_numpy(x), torch.from_numpy(y).long()


def share(device: int) -> tuple[Tensor, Tensor]:
    x, y = mnist("train")
    rows = torch.randperm(len(y) // DEVICES) * DEVICES + device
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
    x, y = mnist("t10k")
    accuracy = (model(x / 255).argmax(1) == y).float().mean()
    print(f"accuracy {accuracy:.1%} at {time.monotonic():.3f}", flush=True)
