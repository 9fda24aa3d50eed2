"""A device's test of the model, on samples of its own that it has held out."""

import logging
from typing import Any

import numpy as np

from ..common._array import Array
from ..common._data.dataset import Samples
from ..common._protocol.messages import LEAST_TESTED, Scores
from ._inputs import DeviceInputs

_log = logging.getLogger(__name__)


class Tester:
    def __init__(self, inputs: DeviceInputs, data: Samples) -> None:
        self._evaluator = inputs.evaluator
        self._data = data
        may_tell = (inputs.owner is None or inputs.owner.disclose) and not inputs.privacy
        self.told_samples = len(data) if may_tell and len(data) >= LEAST_TESTED else 0

    def owners_scores(self, weights: Array) -> dict[str, Any]:
        """A failure here may depend on a sample, so the server must not hear of it."""
        try:
            return self._evaluator.evaluate(weights, self._data) if len(self._data) else {}
        except Exception as error:  # a user's model can fail in any way
            _log.warning("the model cannot be tested on this device's samples: %s", error)
            return {}

    def told_scores(self, weights: Array) -> Scores:
        """For the server. They have no score of a single class, which may have few samples."""
        scores = self._evaluator.evaluate(weights, self._data)
        if scores.get("confusion"):
            counts = np.array(scores["confusion"]["counts"])
            answered = counts.sum(0)
            answers = np.argsort(-answered, kind="stable")[: np.count_nonzero(answered)].tolist()
            constant = counts[answers[0]].sum() / len(self._data)
            scores |= {"answers": answers, "constant_accuracy": constant}
        if "mae" in scores:
            scores |= {"label_mean": self._data.y.mean(), "label_deviation": self._data.y.std()}
        scores["loss"] = np.clip(np.nan_to_num(scores["loss"], nan=1e30), -1e30, 1e30)
        return Scores.model_validate({k: v for k, v in scores.items() if k in Scores.model_fields})
