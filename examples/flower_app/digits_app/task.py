"""The data, the model and its training. Nothing here calls mecfl."""

from functools import cache
from importlib.resources import files

import numpy as np
import torch
from flwr.app import ArrayRecord
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset


@cache
def digits(path, split):
    with np.load(path or files("mecfl") / "common/_data/digits.npz") as arrays:
        pictures, labels = arrays[f"x_{split}"], arrays[f"y_{split}"]
    return TensorDataset(torch.from_numpy(pictures), torch.from_numpy(labels))


def partition(dataset, index, partitions, classes):
    """Sort by class, cut into equal shards, and give each node as many as it has classes."""
    draw, labels = np.random.default_rng(0), dataset.tensors[1].numpy()
    order = draw.permutation(len(labels))
    if classes < 10:
        order = order[np.argsort(labels[order], kind="stable")]
    shards = np.array_split(order, partitions * classes)
    own = draw.permutation(len(shards)).reshape(partitions, classes)[index]
    return Subset(dataset, np.concatenate([shards[at] for at in own]).tolist())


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
        nn.functional.cross_entropy(model(pictures / 255), labels.long()).backward()
        optimizer.step()
    return ArrayRecord(model.state_dict())


@torch.no_grad()
def scores(arrays, dataset):
    pictures, labels = dataset.tensors
    answers = network(arrays)(pictures / 255)
    return {
        "accuracy": (answers.argmax(1) == labels).double().mean().item(),
        "loss": nn.functional.cross_entropy(answers, labels.long()).item(),
    }
