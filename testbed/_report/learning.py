"""Charts over the rounds of one run, or of several."""

from collections.abc import Callable, Sequence

import numpy as np

from ...common._array import Array
from ...server._records.scores import score
from .charts import Chart, chart
from .lines import Lines, Series, mean_of, paper_chart
from .runs import Run
from .style import MARKERS, line_style

Groups = Sequence[tuple[str | None, list[Run]]]  # the runs of one differ only in their seed
Column = Callable[[Run], Array]


def learning_charts(groups: Groups) -> list[Chart]:
    tested = [run for _, runs in groups for run in runs if score(run.summary) is not None]
    if not tested:
        return []
    name, is_regression = tested[0].score_name, tested[0].is_regression
    y_name = "Test r2" if is_regression else "Test accuracy (%)"

    def scores(run: Run) -> Array:
        """The first rounds' r2 can be far below 0, and would squeeze the rest."""
        if is_regression:
            return np.maximum(run.by_round("r2"), -1)
        return 100 * run.by_round("accuracy")

    by_time = curves(groups, scores, lambda run: run.by_round("time_s").cumsum())
    drawings = {
        f"{name} against rounds": Lines("Round", y_name, curves(groups, scores), None),
        f"{name} against time": Lines("Modelled time (s)", y_name, by_time, None),
        "Loss against rounds": Lines(
            "Round", "Test loss", curves(groups, lambda run: run.by_round("loss"))
        ),
    }
    draw = chart if groups[0][0] is None else paper_chart
    return [draw(title, lines) for title, lines in drawings.items()]


def curves(
    groups: Groups, y: Column, x: Column = lambda run: run.by_round("round")
) -> list[Series]:
    """Each group's mean and range, as far as all its runs go. Not every round is tested."""
    series = []
    for index, (name, runs) in enumerate(groups):
        known = [np.array([x(run), y(run)])[:, ~np.isnan(y(run))] for run in runs]
        shortest = min(curve.shape[1] for curve in known)
        xs, ys = np.stack([curve[:, :shortest] for curve in known], axis=1)
        marked = {} if name is None else {"marker": MARKERS[index % len(MARKERS)]}
        series.append(mean_of(name, xs.mean(0), ys, line_style(index) | marked))
    return series
