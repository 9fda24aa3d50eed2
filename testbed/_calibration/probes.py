"""Small networks whose batches are timed. Each spends most of its time on one kind of work."""

from dataclasses import dataclass
from itertools import pairwise

from torch import nn

from ...common._settings.learning import ModelConfig


@dataclass(frozen=True)
class Probe:
    name: str
    model: ModelConfig
    shape: tuple[int, ...]  # of a sample
    batch_size: int


def dense(in_features: int, num_classes: int, width: int, depth: int) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([in_features, *[width] * depth]):
        layers += [nn.Linear(inputs, outputs), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(width, num_classes))


def convolutional(
    input_shape: tuple[int, ...], num_classes: int, width: int, kernel: int, groups: int, depth: int
) -> nn.Module:
    layers: list[nn.Module] = [nn.Conv2d(input_shape[0], width, 1)]
    for _ in range(depth):
        layers += [nn.Conv2d(width, width, kernel, padding=kernel // 2, groups=groups), nn.ReLU()]
    return _with_head(layers, width, num_classes)


def entrywise(input_shape: tuple[int, ...], num_classes: int) -> nn.Module:
    channels = input_shape[0]
    layers: list[nn.Module] = []
    for activation in (nn.ReLU(), nn.SiLU(), nn.ReLU()):
        layers += [nn.BatchNorm2d(channels), activation]
    return _with_head([*layers, nn.MaxPool2d(2)], channels, num_classes)


def _with_head(layers: list[nn.Module], channels: int, classes: int) -> nn.Module:
    return nn.Sequential(
        *layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, classes)
    )


def _model(function: str, **arguments: int) -> ModelConfig:
    return ModelConfig.model_validate({"_target_": f"{__name__}.{function}", **arguments})


PROBES = [
    # The fixed cost and the calls. The first trains without autograd, and so makes few calls.
    Probe("a tiny linear model", ModelConfig(name="logistic"), (8,), 8),
    Probe("a deep, narrow network", _model("dense", width=16, depth=6), (16,), 8),
    # Matrix products, on few rows and on many.
    Probe("a wide network, small batches", _model("dense", width=384, depth=2), (384,), 24),
    Probe("a wide network, large batches", _model("dense", width=256, depth=3), (256,), 256),
    # Dense convolution, with few channels and with many.
    Probe(
        "convolutions with few channels",
        _model("convolutional", width=12, kernel=3, groups=1, depth=2),
        (3, 20, 20),
        16,
    ),
    Probe(
        "convolutions with many channels",
        _model("convolutional", width=96, kernel=3, groups=1, depth=2),
        (3, 8, 8),
        16,
    ),
    # Depthwise convolution, on large images and on small ones.
    Probe(
        "depthwise convolutions, large images",
        _model("convolutional", width=32, kernel=5, groups=32, depth=2),
        (3, 20, 20),
        8,
    ),
    Probe(
        "depthwise convolutions, small images",
        _model("convolutional", width=192, kernel=3, groups=192, depth=3),
        (3, 4, 4),
        16,
    ),
    # Values written.
    Probe("normalisation and activations", _model("entrywise"), (16, 24, 24), 16),
]
