"""Predicted against measured batch times: python benchmarks/calibration.py [PROFILE]

It runs `mecfl calibrate`, unless it is given a profile, and then times ten models that the
calibration has not seen. Keep the machine otherwise idle.
"""

import sys
import time

import numpy as np
from measuring import measure, row, scratch
from torch import Tensor, nn

from mecfl.common._data.dataset import Dataset
from mecfl.common._data.spec import Spec
from mecfl.common._learning.model_work import step_work
from mecfl.common._learning.seeding import use_one_thread
from mecfl.common._learning.training import Learner
from mecfl.common._machines.processor import read_profile
from mecfl.common._settings.learning import ModelConfig, TrainConfig

CLASSES = tuple("0123456789")
TOKENS = 5000
TRAIN = TrainConfig(lr=0.001, batch_size=32, epochs=1, loss="cross_entropy")
SAMPLES = 1216  # whole batches, and about what a device of the paper has
LEAST_S = 2


class Recurrent(nn.Module):
    def __init__(self, kind: str, hidden: int) -> None:
        super().__init__()
        self.cell = getattr(nn, kind)(9, hidden, batch_first=True)
        self.head = nn.Linear(hidden, len(CLASSES))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.cell(x)[0][:, -1])


class Text(nn.Module):
    """The mean of the tokens' embeddings, after that many layers of a transformer."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(TOKENS, 64)
        blocks = (nn.TransformerEncoderLayer(64, 4, 256, batch_first=True) for _ in range(layers))
        self.encoder = nn.Sequential(*blocks)
        self.head = nn.Linear(64, len(CLASSES))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.encoder(self.embedding(x)).mean(1))


def temporal() -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(9, 32, 7), nn.BatchNorm1d(32), nn.ReLU(), nn.MaxPool1d(2),
        nn.Conv1d(32, 64, 5), nn.BatchNorm1d(64), nn.ReLU(), nn.AdaptiveAvgPool1d(1),
        nn.Flatten(), nn.Linear(64, len(CLASSES)),
    )  # fmt: skip


def own(name: str, **arguments: object) -> dict[str, object]:
    return {"_target_": f"{__name__}.{name}", **arguments}


# Each has its settings, a sample's shape, and the type of its values.
MODELS = {
    "Logistic": ({"name": "logistic"}, (1, 28, 28), "uint8"),
    "128 hidden units": ({"name": "mlp"}, (1, 28, 28), "uint8"),
    "The small CNN": ({"name": "cnn"}, (1, 28, 28), "uint8"),
    "ResNet-18": ({"name": "torchvision", "arch": "resnet18"}, (3, 32, 32), "uint8"),
    "MobileNetV2": ({"name": "torchvision", "arch": "mobilenet_v2"}, (3, 64, 64), "uint8"),
    "Convolutions over time": (own("temporal"), (9, 128), "float32"),
    "LSTM": (own("Recurrent", kind="LSTM", hidden=128), (50, 9), "float32"),
    "GRU": (own("Recurrent", kind="GRU", hidden=32), (50, 9), "float32"),
    "Transformer": (own("Text", layers=2), (48,), "int32"),
    "Embeddings": (own("Text", layers=0), (48,), "int32"),
}


def made_up(shape: tuple[int, ...], dtype: str) -> tuple[Spec, Dataset]:
    draw = np.random.default_rng(0)
    is_text = dtype == "int32"
    x = draw.integers(TOKENS if is_text else 256, size=(SAMPLES, *shape)).astype(dtype)
    spec = Spec(
        shape=shape,
        dtype=dtype,
        classes=CLASSES,
        columns=None,
        mean=(0,),
        scale=(255,),
        takes_integers=is_text,
    )
    labels = draw.integers(len(CLASSES), size=SAMPLES)
    return spec, Dataset(x, labels, CLASSES, None, np.arange(SAMPLES))


def measured_batch_s(learner: Learner, data: Dataset) -> float:
    """Over whole epochs, and not in the way of the calibration. A slow model gets 8 batches."""
    draw = np.random.default_rng(0)

    def epoch_s(some: Dataset) -> float:
        started = time.perf_counter()
        learner.fit(learner.model.initial_weights, some, draw)
        return time.perf_counter() - started

    one = data.subset(slice(TRAIN.batch_size))
    epoch_s(one)
    if epoch_s(one) > 0.1:
        data = data.subset(slice(8 * TRAIN.batch_size))
    times = []
    while sum(times) < LEAST_S:
        times.append(epoch_s(data))
    return float(np.mean(times)) * TRAIN.batch_size / len(data)


def main() -> None:
    if len(sys.argv) > 1:
        profile = read_profile(sys.argv[1])
    else:
        path = scratch()
        seconds = measure("mecfl", "calibrate", "threads=1", f"out={path}").seconds
        print(f"Calibrated in {seconds:.0f} s")
        profile = read_profile(path)
    row("Model", "Predicted (ms)", "Measured (ms)", "Error as a factor")
    factors = []
    for name, (settings, shape, dtype) in MODELS.items():
        spec, data = made_up(shape, dtype)
        use_one_thread()
        learner = Learner.of(ModelConfig.model_validate(settings), TRAIN, spec, seed=0)
        predicted_s = profile.batch_s(step_work(learner))
        measured_s = measured_batch_s(learner, data)
        factors.append(max(predicted_s / measured_s, measured_s / predicted_s))
        row(name, 1000 * predicted_s, 1000 * measured_s, factors[-1])
    print(f"Median {np.median(factors):.2f}, worst {max(factors):.2f}")


if __name__ == "__main__":
    main()
