"""A test on the devices: each that tells its scores is sent the model, and they are pooled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from ...common._array import Array
from ...common._cost.profile import Limits
from ...common._protocol import messages
from ...common._protocol.messages import WEIGHTS, BadMessageError, Scores
from ...common._text.names import printable
from .._scheduling.round import DeviceTest, Roll
from .roster import Roster

MOST_LOSS = 1e4  # is a thousand times more than that of an untrained model
_BASELINES = ("", "mean_", "last_value_")


def ask_for_scores(
    grid: Grid, roster: Roster, roll: Roll, test: DeviceTest, weights: Array
) -> dict[str, Any]:
    """Those of all testers, with each one's own under `devices`. It is empty if none came."""
    names = {roster.node_id(name): name for name in test.cell.names}
    model = {WEIGHTS: messages.as_record(messages.as_bytes(weights))}
    round_, questions = roll.round, []
    for node, name in names.items():
        content = messages.pack(roll.limits.get(name, Limits()), **model)
        questions.append(Message(content, node, "evaluate", group_id=str(round_)))
    told = {}
    for reply in grid.send_and_receive(questions, timeout=roster.test_timeout_s(test.cost.time_s)):
        name = names[reply.metadata.src_node_id]
        try:
            told[name] = _checked(roster, name, reply)
        except BadMessageError as error:
            roster.on_failed_test(name, round_, printable(str(error)))
    if not roster.job.emulation:  # a real device may be at fault, and not the model
        told = _believable(roster, round_, told)
    if not told:
        return {}
    told = dict(sorted(told.items()))
    each = {name: pooled({name: one}) for name, one in told.items()}
    return pooled(told) | _answers(roster.job.spec.classes, list(told.values())) | {"devices": each}


def _believable(roster: Roster, round_: int, told: dict[str, Scores]) -> dict[str, Scores]:
    wild = [name for name, one in told.items() if abs(one.loss) >= MOST_LOSS]
    if wild:
        roster.on_divergence(wild, others_are_sound=len(wild) < len(told))
    for name in wild:
        note = f"a loss of {told[name].loss:.3g} is left out; see its data and train.lr"
        roster.on_failed_test(name, round_, note)
    return {name: one for name, one in told.items() if name not in wild}


def _answers(classes: tuple[str, ...], told: list[Scores]) -> dict[str, Any]:
    """The classes that the model never gave, and the score of always giving its commonest."""
    if not all(one.answers for one in told):
        return {}
    answered = {answer for one in told for answer in one.answers}
    found: dict[str, Any] = {
        "never_answered": [name for at, name in enumerate(classes) if at not in answered]
    }
    if len({one.answers[0] for one in told}) == 1:
        right = sum((one.constant_accuracy or 0) * one.test_samples for one in told)
        found["constant_class"] = classes[told[0].answers[0]]
        found["constant_accuracy"] = right / sum(one.test_samples for one in told)
    return found


def _checked(roster: Roster, name: str, reply: Message) -> Scores:
    is_regression = roster.job.spec.target is not None
    if reply.has_error():
        raise BadMessageError(reply.error.reason)
    scores = messages.unpack(Scores, reply.content)
    errors = scores.mae, scores.rmse, scores.mean_mae, scores.mean_rmse
    needed = (
        (*errors, scores.label_mean, scores.label_deviation)
        if is_regression
        else (scores.accuracy,)
    )
    unwanted = scores.accuracy if is_regression else scores.rmse
    is_unknown = any(at >= len(roster.job.spec.classes) for at in scores.answers)
    if None in needed or unwanted is not None or is_unknown:
        raise BadMessageError("its scores are not those of the run's task")
    if scores.test_samples != roster.members[name].profile.test_samples:
        raise BadMessageError("its number of test samples has changed")
    return scores


def pooled(told: Mapping[str, Scores]) -> dict[str, Any]:
    """The scores of all these devices' test samples together."""
    samples = [one.test_samples for one in told.values()]

    def each(name: str) -> Array:
        return np.array([getattr(one, name) for one in told.values()], dtype=float)

    def mean(values: Array) -> float:
        return float(np.average(values, weights=samples))

    scores = {name: mean(each(name)) for name in ("loss", "accuracy", "last_value_accuracy")}
    means = each("label_mean")
    variance = mean(each("label_deviation") ** 2 + (means - mean(means)) ** 2)
    for prefix in _BASELINES:
        squared = mean(each(f"{prefix}rmse") ** 2)
        scores[f"{prefix}mae"], scores[f"{prefix}rmse"] = mean(each(f"{prefix}mae")), squared**0.5
        scores[f"{prefix}r2"] = 1 - squared / variance if variance > 1e-300 else 0 * squared
    for name in ("check_mae", "check_last_value_mae"):  # a device with a short log has none
        if not np.isnan(each("check_mae") + each("check_last_value_mae")).all():
            scores[name] = mean(np.nan_to_num(each(name)))
    known = {name: value for name, value in scores.items() if np.isfinite(value)}
    return known | {"test_samples": sum(samples)}
