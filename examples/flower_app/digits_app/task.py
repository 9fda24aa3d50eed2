"""The data, the model and its training. Nothing here calls mecfl."""

from functools import cache
from importlib.resources import files

import numpy as np
import torch
from flwr.app import ArrayRecord
from torch import nn
from torch.utils.data import DataLoader


@cache
def digits(path, split):
    with np.load(path or files("mecfl") / "common/_data/digits.npz") as arrays:
        return torch.from_numpy(arrays[f"x_{split}"]), torch.from_numpy(arrays[f"y_{split}"])


@cache
def partition(path, index, partitions, classes):
    """Sort by class, cut into equal shards, and give each node as many as it has classes."""
    pictures, labels = digits(path, "train")
    draw = np.random.default_rng(0)
    order = draw.permutation(len(labels))
    if classes < 10:
        order = order[np.argsort(labels.numpy()[order], kind="stable")]
    shards = np.array_split(order, partitions * classes)
    own = draw.permutation(len(shards)).reshape(partitions, classes)[index]
    rows = np.concatenate([shards[at] for at in own])
    return list(zip(pictures[rows], labels[rows].tolist(), strict=True))


def network(arrays=None):
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    if arrays:
        model.load_state_dict(arrays.to_torch_state_dict())
    return model


def train(arrays, dataset, lr):
    """One epoch."""
    model = network(arrays)
    optimizer = torch.optim.SGD(model.parameters(), lr=lr)
    for pictures, labels in DataLoader(dataset, batch_size=32, shuffle=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(pictures / 255), labels).backward()
        optimizer.step()
    return ArrayRecord(model.state_dict())


@torch.no_grad()
def scores(arrays, pictures, labels):
    answers = network(arrays)(pictures / 255)
    return {
        "accuracy": (answers.argmax(1) == labels).double().mean().item(),
        "loss": nn.functional.cross_entropy(answers, labels.long()).item(),
    }
