"""What the console and the report both say about a model's scores."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ...common._text.names import some

Summary = Mapping[str, Any]

_ENOUGH_EACH = 5  # test samples of a class, on average, for a recall of 0 to mean something

NO_SCORES = (
    "There are no scores: a device tells them only with disclose=true and ten test samples or "
    "more. Each real device has its own in its receipt."
)


def is_regression(summary: Summary) -> bool:
    return summary.get("task") == "regression"


def score(summary: Summary) -> float | None:
    return summary.get("r2" if is_regression(summary) else "accuracy")


def shown_score(value: float, regression: bool) -> str:
    return f"{value:.3f}" if regression else f"{value:.1%}"


def score_line(summary: Summary) -> str | None:
    """The score, beside those of answers that need no model."""
    if "mean_mae" in summary:
        line = (
            f"r2 {summary['r2']:.3f}, and a mean absolute error of {summary['mae']:.4g}. Always "
            f"answering the mean is off by {summary['mean_mae']:.4g}"
        )
        if "last_value_mae" in summary:
            line += (
                f", and repeating the last value by {summary['last_value_mae']:.4g} "
                f"(r2 {summary['last_value_r2']:.3f})"
            )
        if "check_mae" in summary and summary.get("tested_round", 0) < summary.get("rounds", 0):
            line += f". The model is that of round {summary['tested_round']}"
        return f"{line}."
    if summary.get("accuracy") is None:
        return NO_SCORES if summary.get("tested_on") == "devices" else None
    line = f"Accuracy {summary['accuracy']:.1%}"
    if "recall" in summary:
        line += (
            f", balanced over the classes {summary['balanced_accuracy']:.1%}; the majority class "
            f"has {summary['majority_accuracy']:.1%} of the test set"
        )
    if "last_value_accuracy" in summary:
        line += f", and repeating the last class scores {summary['last_value_accuracy']:.1%}"
    return f"{line}."


def devices_line(summary: Summary) -> str | None:
    if "worst_device" not in summary:
        return None
    tested = summary["tested_round"]
    when = f", after round {tested}" if tested < summary["rounds"] else ""
    return (
        f"That is over {summary['test_samples']:,} test samples on {summary['tested_devices']} "
        f"device(s){when}. The worst is {worst_device(summary)}; see scores.csv."
    )


def worst_device(summary: Summary) -> str:
    worst = shown_score(summary["worst_score"], is_regression(summary))
    when = summary.get("worst_round")
    return f"{summary['worst_device']} with {worst}" + (
        f" in round {when}, which was its last test" if when else ""
    )


def warnings(summary: Summary) -> Iterator[str]:
    """Reasons not to trust the score, or not to be content with it."""
    yield from dict.fromkeys([*(summary.get("warnings") or ()), *_about_the_score(summary)])


def _about_the_score(summary: Summary) -> Iterator[str]:
    if (own := score(summary)) is None:
        return
    if warning := majority_warning(summary):
        yield warning
    last = summary.get("last_value_r2", summary.get("last_value_accuracy"))
    if summary.get("repeats_last_value"):
        yield (
            "The forecast is no better than repeating the last value on the rows held out to check "
            "that, so the saved model repeats it."
        )
    elif "mean_r2" in summary and own <= summary["mean_r2"] + 0.01:
        yield "The model is no better than always answering the mean."
    elif last is not None and own <= last:
        yield "The forecast is no better than repeating the last value."
    missed = [name for name in summary.get("rare_classes", ()) if summary["recall"][name] < 0.5]
    if missed and not summary.get("class_weights") and summary["test_samples"] >= 100:
        yield (
            f"The model misses most samples of the rare class {some(missed)}; "
            "train.class_weights=balanced weighs rare classes more."
        )
    elif never := _never_right(summary):
        yield f"The model gets no test sample of the class {some(never)} right."
    if unused := summary.get("never_answered"):
        yield f"On the devices' test samples, the model never answers {some(unused)}."


def _never_right(summary: Summary) -> list[str]:
    recalls = summary.get("recall", {})
    is_enough = summary.get("test_samples", 0) >= _ENOUGH_EACH * len(recalls)
    return [name for name, recall in recalls.items() if is_enough and not recall]


def majority_warning(summary: Summary) -> str | None:
    """A sentence, if the accuracy is not above the majority's by at least its standard error."""
    kind = "majority" if "majority_accuracy" in summary else "constant"  # devices tell no majority
    if (share := summary.get(f"{kind}_accuracy")) is None or summary["accuracy"] is None:
        return None
    error = math.sqrt(share * (1 - share) / summary["test_samples"])
    if summary["accuracy"] > share + error:
        return None
    # Weighted classes give up accuracy on purpose.
    if summary.get("class_weights") and _tells_classes_apart(summary):
        return None
    same = "the same, " if math.isclose(summary["accuracy"], share) else ""
    return (
        f"The model is no better than the majority: always answering "
        f"{summary[f'{kind}_class']!r} scores {same}{share:.1%}."
    )


def _tells_classes_apart(summary: Summary) -> bool:
    if "recall" in summary:
        return summary["balanced_accuracy"] > 1.2 / len(summary["recall"])
    return not summary["never_answered"]
