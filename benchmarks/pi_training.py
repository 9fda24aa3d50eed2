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
        costs[~others] = unit_costs(counts(full)[others], fitted_s[others])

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
    for kind, cost in zip(FITTED, unit_costs(counts(full), fitted_s), strict=True):
        row(kind, float(1 / cost), getattr(pi4.rates, kind))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    models = table(Path(sys.argv[1]))
    report(
        models,
        [counted(one["timm_model"], head_only=False) for one in models],
        [counted(one["timm_model"], head_only=True) for one in models],
    )
