"""The network of McMahan et al. 2017, for mcmahan.py."""

from torch import nn


def TwoHidden(in_features: int, num_classes: int) -> nn.Module:
    hidden = nn.Linear(in_features, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(200, num_classes))
