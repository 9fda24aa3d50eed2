"""Modelled against published training times: python benchmarks/pi_training.py FILE.csv

It needs `pip install timm`. The file has a row for each of timm's models, with the columns
timm_model, pi4_train_s, pi4_head_only_s, pi5_train_s and pi5_head_only_s: the seconds for a batch
of 16 images of 224 pixels. Javier Fernandez-Marques measured and published them, in
jafermarq/federated-embedded-vision on GitHub (Apache-2.0).
"""

import re
import sys
from pathlib import Path

import numpy as np
import timm
import torch
from measuring import row, table
from scipy.optimize import least_squares

from mecfl.common._learning.model_work import count_step
from mecfl.common._learning.sgd import stepper
from mecfl.common._learning.tasks.classification import Classification
from mecfl.common._learning.tasks.loss import Loss
from mecfl.common._machines.processor import read_profile
from mecfl.common._settings.fields import StepWork
from mecfl.common._settings.learning import TrainConfig
from mecfl.testbed._calibration.timing import unit_costs

TRAIN = TrainConfig(lr=0.01, batch_size=16, epochs=1, loss="cross_entropy")
FITTED = ["convolution", "matrix", "grouped_convolution", "values"]  # the rest is assumed
SAME_FAMILY = {"deit": "vit"}  # they have the same layers
PEAK = 48e9  # a Pi 4's operations a second: four cores, at eight in a cycle

# Nothing is fitted to these. The seconds for a batch on Pi 4Bs are from the logs of
# yeeiia/Hardware-Course-Project on GitHub, and the work was counted on its models.
HELD_OUT = {
    "A CNN on MNIST, batches of 8": ((46964736, 4847616, 0, 1236729, 81), 0.036),
    "The same, batches of 16": ((93929472, 9695232, 0, 2261433, 81), 0.054),
    "A depthwise CNN on CIFAR, 16": ((344457216, 122880, 37158912, 15336798, 142), 0.262),
    "MobileNetV3-small on CIFAR, 32": ((796065792, 115212288, 116932608, 31496393, 776), 0.819),
    "SqueezeNet, 32": ((38654705664, 0, 0, 212141207, 315), 6.56),
    "ResNet-18, 32": ((106526932992, 983040, 0, 156183339, 350), 16.79),
}


def batch_of(samples: int) -> tuple[torch.Tensor, torch.Tensor]:
    labels = torch.zeros(samples, dtype=torch.int64, device="meta")
    return torch.zeros(samples, 3, 224, 224, device="meta"), labels


def counted(name: str, head_only: bool) -> StepWork:
    """On torch's meta device, which has shapes and no values."""
    model = timm.create_model(name, pretrained=False).to("meta").train()
    if head_only:
        model.requires_grad_(False)
        heads = model.get_classifier()
        for head in heads if isinstance(heads, tuple) else [heads]:
            head.requires_grad_(True)
    task = Classification(tuple(map(str, range(model.num_classes))))
    return count_step(stepper(model, TRAIN, Loss(task)), batch_of, TRAIN.batch_size)


def family(name: str) -> str:
    first = re.match(r"[a-z]+", name)[0]
    return SAME_FAMILY.get(first, first)


def fitted_costs(counts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The least squares of the logarithms. A free fit would put a rate above the chip's peak."""

    def errors(log_costs: np.ndarray) -> np.ndarray:
        return np.log(counts @ np.exp(log_costs) / seconds)

    start = np.log(np.maximum(unit_costs(counts, seconds), 1.01 / PEAK))
    return np.exp(least_squares(errors, start, bounds=(-np.log(PEAK), np.inf)).x)


def show_held_out() -> None:
    row("Model", "Modelled (s)", "Published (s)", "Published over modelled")
    for name, (counts, seconds) in HELD_OUT.items():
        work = StepWork(**dict(zip([*FITTED, "calls"], counts, strict=True)))
        modelled_s = read_profile("pi4").batch_s(work)
        row(name, modelled_s, seconds, seconds / modelled_s)


def show(what: str, predicted: np.ndarray, published: np.ndarray) -> None:
    known = ~np.isnan(published)
    factors = np.exp(np.abs(np.log(predicted[known] / published[known])))
    row(what, len(factors), *map(float, np.quantile(factors, [0.5, 0.9, 1])))


def report(rows: list[dict[str, str]], full: list[StepWork], head: list[StepWork]) -> None:
    def published(column: str) -> np.ndarray:
        return np.array([float(one[column] or "nan") for one in rows])

    def counts(works: list[StepWork]) -> np.ndarray:
        return np.array([[getattr(work, kind) for kind in FITTED] for work in works], dtype=float)

    pi4 = read_profile("pi4")

    def assumed_s(works: list[StepWork]) -> np.ndarray:
        return np.array([pi4.fixed_s + work.calls / pi4.rates.calls for work in works])

    fitted_s = published("pi4_train_s") - assumed_s(full)
    families = np.array([family(one["timm_model"]) for one in rows])
    costs = np.zeros((len(rows), len(FITTED)))  # for each model, from the other families alone
    for name in set(families):
        others = families != name
        costs[~others] = fitted_costs(counts(full)[others], fitted_s[others])

    row("Predicted", "Models", "Error as a factor: median", "Ninth decile", "Worst")
    for works, column in [(full, "pi4_train_s"), (head, "pi4_head_only_s")]:
        predicted = (counts(works) * costs).sum(axis=1) + assumed_s(works)
        show(f"{column}, each family held out", predicted, published(column))
    for board in ("pi4", "pi5"):
        profile = read_profile(board)
        for works, column in [(full, f"{board}_train_s"), (head, f"{board}_head_only_s")]:
            predicted = np.array([profile.batch_s(work) for work in works])
            show(f"{column}, the catalogue's rates", predicted, published(column))

    row("Kind", "A Pi 4's rate, fitted on all", "In the catalogue")
    for kind, cost in zip(FITTED, fitted_costs(counts(full), fitted_s), strict=True):
        row(kind, float(1 / cost), getattr(pi4.rates, kind))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    show_held_out()
    models = table(Path(sys.argv[1]))
    report(
        models,
        [counted(one["timm_model"], head_only=False) for one in models],
        [counted(one["timm_model"], head_only=True) for one in models],
    )
