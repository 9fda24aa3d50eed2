"""`install=better`: whether a new model is clearly worse than the one in the device's folder."""

import logging
from pathlib import Path

import numpy as np

from ...common._array import Array
from ...common._data.dataset import Samples
from ...common._data.spec import Spec
from ...common._learning.evaluation import Evaluator
from ...common._learning.model_card import NAME, ModelCard, newest
from ...common._learning.packed_model import PackedModel
from ...common._learning.stored import read_state_dict

_WORSE_BY = 0.2
_STANDARD_ERRORS = 2
_SAME_TASK = ("shape", "dtype", "classes", "columns", "categories", "label")

_log = logging.getLogger(__name__)


def is_clearly_worse(
    new: Evaluator, weights: Array, spec: Spec, folder: Path, test: Samples
) -> bool:
    """False if the two cannot be compared. No failure here may reach the server."""
    if not (newest(folder) / NAME).exists():
        return False
    if len(test) < 2:
        _log.warning(
            "install=better has no test samples to judge by, so the new model is installed"
        )
        return False
    try:
        if (old := _old_model(folder, spec)) is None:
            _log.warning("the new model is for other columns or classes, so it is installed")
            return False
        old_losses = _losses(Evaluator(old), old.initial_weights, test)
        gaps = _losses(new, weights, test) - old_losses
    except Exception as error:  # a user's model can fail in any way
        _log.warning("the earlier model cannot be tested, so the new one is installed: %s", error)
        return False
    least = _STANDARD_ERRORS * gaps.std(ddof=1) / len(gaps) ** 0.5
    return bool(gaps.mean() > max(_WORSE_BY * old_losses.mean(), least))


def _old_model(folder: Path, spec: Spec) -> PackedModel | None:
    """It keeps its own scaling, but takes the samples as the new run has shifted them."""
    card = ModelCard.read(folder)
    old, windows = (
        card.spec,
        [one and (one.rows, one.horizon) for one in (card.spec.window, spec.window)],
    )
    if (
        any(getattr(old, key) != getattr(spec, key) for key in _SAME_TASK)
        or windows[0] != windows[1]
        or (old.change is None) != (spec.change is None)
    ):
        return None
    if old.shift != spec.shift:
        mean = np.add(old.mean, old.shift or 0) - (spec.shift or 0)
        old = old.changed(mean=mean.tolist(), shift=spec.shift)
    assert card.model, "a device's card names its model"
    model, path = (
        PackedModel(card.model, old, "cross_entropy", card.seed),
        newest(folder) / "model.pt",
    )
    if missing := model.start_from(read_state_dict(path, path))[1]:
        raise ValueError(f"its class has changed, in {missing[0]}")
    return model


def _losses(evaluator: Evaluator, weights: Array, test: Samples) -> Array:
    """Each sample's squared error in the file's units, or its cross-entropy."""
    answers = evaluator.exported(weights, test).astype(float)
    if answers.ndim == 1:
        return np.nan_to_num((answers - test.y) ** 2, nan=1e100, posinf=1e100)
    right = np.nan_to_num(answers[np.arange(len(test)), test.y])
    return -np.log(np.maximum(right, 1e-30))
