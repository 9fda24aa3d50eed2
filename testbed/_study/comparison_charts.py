"""A comparison's figures."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from ...common._array import Array
from ...common._settings.schema import CompareConfig
from ...server._records.rows import RoundRecord
from .._report.charts import Chart
from .._report.lines import Lines, Series, mean_of, paper_chart
from .._report.naming import method_name, method_style
from .._report.style import MARKERS
from .gains import Gain, Runs
from .standings import Standing

TIME, ENERGY = "Modelled time (s)", "Total modelled energy (J)"
_POINTS = 120


@dataclass(frozen=True)
class Charts:
    runs: Runs
    target: float | None
    is_regression: bool

    def curves(self) -> dict[str, Chart]:
        """By the unit of their axis."""
        score = "r2" if self.is_regression else "Accuracy"
        note = "Means over the seeds, with their range. A run that has ended keeps its last value."
        note += " The horizontal line is the target." * bool(self.target)
        axes = {
            "Seconds": ("time", "time_s", TIME),
            "Joules": ("energy", "total_j", ENERGY),
            "Rounds": ("rounds", "round", "Rounds"),
        }
        return {
            unit: paper_chart(f"{score} against {name}", self._curves(column, x), note)
            for unit, (name, column, x) in axes.items()
        }

    def gain(self, gains: list[Gain], settings: CompareConfig) -> list[Chart]:
        """The best baseline depends on the target, so each pair of methods has its own line."""
        if not gains:
            return []
        series, baselines = [], list(dict.fromkeys(gain.baseline for gain in gains))
        targets = sorted({gain.target for gain in gains})
        for (method, baseline), own in groupby(sorted(gains, key=_pair), _pair):
            values = np.full((3, len(targets)), np.nan)
            for one in own:
                values[:, targets.index(one.target)] = (
                    one.gain,
                    one.low or one.gain,
                    one.high or one.gain,
                )
            style = self._style(method) | {
                "marker": MARKERS[baselines.index(baseline) % len(MARKERS)]
            }
            name, x = f"{method_name(method)} over {method_name(baseline)}", np.array(targets)
            series.append(Series(name, self._scale * x, values[0], (values[1], values[2]), style))
        score = "r2" if self.is_regression else "accuracy (%)"
        top = 1.5 * max(1, *(gain.gain for gain in gains))
        y_name = f"Gain in {settings.objective} (times)"
        note = "Over the baseline"
        if not settings.baseline:
            note = "Over the method that is best at that target among those that expose nothing"
        note += ", with a 95% interval."
        note += " All were tuned for the highest target." * bool(settings.trials)
        lines = Lines(f"Target {score}", y_name, series, top=top, level=1)
        return [paper_chart("Gain against target", lines, note)]

    def trade_offs(self, standings: list[Standing]) -> list[Chart]:
        if not (counted := [one for one in standings if one.counted]):
            return []
        note = "Points are means, and whiskers span the seeds. Lower left is better."
        energy = self._trade_off(counted, "total_j", 1, ENERGY)
        exposure = self._trade_off(counted, "exposure", 100, "Samples that left (%)")
        return [
            paper_chart("Energy against time", energy, note),
            paper_chart("Exposure against time", exposure),
        ]

    @property
    def _scale(self) -> int:
        return 1 if self.is_regression else 100

    def _style(self, method: str) -> dict[str, Any]:
        return method_style(method, list(self.runs))

    def _curves(self, column: str, x_name: str) -> Lines:
        series = []
        for method, seeds in self.runs.items():
            curves = [curve for run in seeds.values() if (curve := _curve(run, column)).size]
            if curves and (first := max(spent[0] for spent, _ in curves)) > 0:
                x = np.geomspace(first, max(spent[-1] for spent, _ in curves), _POINTS)
                ys = self._scale * np.array([np.interp(x, *curve) for curve in curves])
                series.append(mean_of(method_name(method), x, ys, self._style(method)))
        # The first rounds would squeeze the part that decides.
        scores = np.concatenate([[], *(one.y for one in series)])
        level = self.target and self._scale * self.target
        cut = 0.8 * min(level or np.inf, scores.max(initial=0))
        bottom = cut if cut > 0 and scores.min() < cut else None
        y_name = "Test r2" if self.is_regression else "Test accuracy (%)"
        return Lines(x_name, y_name, series, bottom, self._scale, level, is_log_x=bool(series))

    def _trade_off(self, standings: list[Standing], column: str, factor: float, name: str) -> Lines:
        series = []
        for one in standings:
            xs, ys = np.array(one.values("time_s")), factor * np.array(one.values(column))
            style = self._style(one.method) | {"linestyle": "", "markersize": 7, "clip_on": False}
            point = mean_of(method_name(one.method), xs.mean(keepdims=True), ys[:, None], style)
            series.append(replace(point, x_span=(xs.min(), xs.max())))
        return Lines(TIME, name, series, is_log_x=True)


def _pair(gain: Gain) -> tuple[str, str]:
    return gain.method, gain.baseline


def _curve(rounds: list[RoundRecord], column: str) -> Array:
    """Two rows: what was spent until each test, and its score."""
    spent = np.cumsum([1 if column == "round" else getattr(record, column) for record in rounds])
    scores = np.array([record.score for record in rounds], dtype=float)
    return np.stack([spent, scores])[:, ~np.isnan(scores)]
