"""A finished comparison's page, and its tables and figures for a paper."""

from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from ...common._settings.compose import as_override
from ...server._records.assumptions import assumptions_line
from .._output import counted, write_rows
from .._report import naming
from .._report.run_page import link_to
from .._report.style import styled
from .._report.target import OBJECTIVES, goal_name
from .._report.templates import REPORT, check_replaceable, write_page
from . import verdicts
from .cautions import cautions
from .comparison import Comparison
from .comparison_charts import Charts
from .gains import Gain, gains_by_target
from .standings import standings, table
from .verdicts import Named

_OF_MACHINES = ("cell.hardware", "cell.profile", "cell.file", "cell.rows")
_ASSUMED = ("cost.cycles_per_byte", "cost.capacitance", "cost.latency_s")  # with no hardware


class Outcome:
    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        self.settings = settings = comparison.settings
        self.results = comparison.results()
        self.standings = standings(self.results, settings.objective)
        self.first = comparison.run(next(iter(comparison.methods)), settings.seeds[0])
        self._is_for_score = settings.objective == "score"
        self._runs = {
            method: {seed: comparison.run(method, seed).rounds for seed in settings.seeds}
            for method in comparison.methods
        }
        self._gains: list[Gain] = []
        if not self._is_for_score:
            column = OBJECTIVES[settings.objective]
            self._gains = gains_by_target(self._runs, comparison.baselines, settings.target, column)

    @property
    def gains(self) -> list[Gain]:
        """Those at the comparison's own target."""
        return [gain for gain in self._gains if gain.target == round(self.settings.target, 6)]

    @property
    def goal(self) -> str:
        return goal_name(self.settings, self.first.is_regression)

    @property
    def caption(self) -> str:
        if self._is_for_score:
            return "Modelled costs of the whole run, as the mean ± deviation over the seeds"
        return (
            "Modelled costs to the target, as the mean ± deviation over the seeds that reached it"
        )

    def verdicts(self, named: Named) -> list[str]:
        objective, ranked = self.settings.objective, self.standings
        return [
            verdicts.verdict(ranked, objective, named),
            *verdicts.other_costs(ranked, objective, named),
            *self.against_the_baseline(named),
        ]

    def against_the_baseline(self, named: Named) -> list[str]:
        role = "the baseline" if self.settings.baseline else "the best method that exposes nothing"
        if self._is_for_score:
            baselines = self.comparison.baselines
            return list(verdicts.score_leads(self.standings, baselines, role, named))
        return [verdicts.gain_sentence(g, self.settings.objective, role, named) for g in self.gains]

    def about(self) -> list[str]:
        settings, own = self.first.named_settings, self.settings
        tuning = f"Each method was tuned for {own.objective} in {counted(own.trials, 'trial')}"
        return [
            f"The model is {naming.model_name(settings)}, and the cell has "
            f"{naming.cell_name(settings)}.",
            f"The data is divided by {naming.partition_name(settings)}."
            + f" {tuning}, on samples held out from the training data." * bool(own.trials),
            f"{self.caption}. "
            + "A target counts once it has held for three tests. " * (not self._is_for_score)
            + "Energy is the devices' training, sending, listening and idling, and the edge's.",
        ]

    def write(self) -> None:
        folder, settings = self.comparison.folder, self.settings
        check_replaceable(page := folder / REPORT)
        chosen = [[naming.method_name(one), self._command(one)] for one in self._runs]
        tables = {
            "results.csv": self.results,
            "table.csv": [one.row() for one in self.standings],
            "gains.csv": list(map(asdict, self._gains)),
        }
        for name, rows in tables.items():
            if rows:
                write_rows(folder / name, rows)
            else:  # another baseline may have had some
                (folder / name).unlink(missing_ok=True)

        target = None if self._is_for_score else settings.target
        charts = Charts(self._runs, target, self.first.is_regression)
        with styled():
            curves = charts.curves()
            others = charts.gain(self._gains, settings) + charts.trade_offs(self.standings)
        for outdated in folder.glob("figures/gain_against_target.*"):
            outdated.unlink()
        for drawn in (*curves.values(), *others):
            drawn.save(folder / "figures")
        heads, cells = table(self.standings, settings.objective)
        data = naming.data_name(self.first.settings)
        write_page(
            page,
            "comparison.html",
            title=f"{counted(len(self.standings), 'method')} on {data}, {self.goal}",
            about=self.about(),
            verdicts=self.verdicts(naming.method_name),
            heads=[*heads, "Runs, by seed"],
            rows=[[naming.method_name(m), *rest, self._links(m, page)] for m, *rest in cells],
            tables=[name for name, rows in tables.items() if rows],
            assumed=self.assumed(),
            cautions=cautions(self.comparison, self.standings, naming.method_name),
            curves=curves,
            heading="Gain and trade-offs",
            charts=others,
            chosen=chosen,
        )

    def _links(self, method: str, page: Path) -> list[Any]:
        runs = {seed: self.comparison.run(method, seed) for seed in self.settings.seeds}
        return [link_to(run, str(seed), page) for seed, run in runs.items()]

    def _command(self, method: str) -> str:
        values = {"method": method} | self.comparison.chosen(method)
        return " ".join(map(as_override, values, values.values()))

    def assumed(self) -> str:
        """Each constant with the most that it weighs in any run."""
        found: dict[tuple[str, str], dict[str, Any]] = {}
        for method, seed in product(self._runs, self.settings.seeds):
            for one in self.comparison.run(method, seed).summary.get("assumed", ()):
                key = one["constant"], one["of"]
                found[key] = max(found.get(key, one), one, key=lambda own: own["share"])
        weightiest = sorted(found.values(), key=lambda one: -one["share"])
        lines, settings = [assumptions_line({"assumed": weightiest}, "up to ")], self.first.settings
        if all(settings.get(key, "null") == "null" for key in _OF_MACHINES):
            listed = ", ".join(f"{key}={settings[key]}" for key in _ASSUMED if key in settings)
            lines.append(f"The devices' constants are assumed, and describe no machine: {listed}.")
        return " ".join(filter(None, lines))
