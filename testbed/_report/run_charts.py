"""The charts of one run. Each reads the same with four devices and with a thousand."""

import warnings
from collections.abc import Iterator

import numpy as np

from ...common._array import Array
from ...server._records.summary import energy_parts
from .bars import Bars
from .charts import Chart, chart
from .learning import learning_charts
from .lines import Lines, Series
from .naming import short_names
from .one_round import OneRound
from .runs import Run
from .style import BLUE, GREEN, GREY, ORANGE, SKY

_MOST_LINES = 6  # devices that get a line each
_BINDS_FROM = 0.1  # of a budget; on the scale of one that is used less, all would be at 0
_SHARES = {
    "delta": ("Delta: samples left to the edge", "Share of samples (%)"),
    "gamma": ("Gamma: CPU speed", "Share of full speed (%)"),
    "offload_share": ("Band for offloading", "Share of the band (%)"),
    "upload_share": ("Band for the model's upload", "Share of the band (%)"),
}


def sections(run: Run) -> dict[str, list[Chart]]:
    return {
        "Learning": learning_charts([(None, [run])]),
        "One round": OneRound(run).charts(),
        "Time and energy": list(_time_and_energy(run)),
        "Channels and decisions": list(_decisions(run)),
    }


def _time_and_energy(run: Run) -> Iterator[Chart]:
    rounds = run.by_round("round")
    times = {"modelled": "time_s", "measured wall": "wall_s", "lower bound": "lower_bound_s"}
    series = [Series(name, rounds, run.by_round(column)) for name, column in times.items()]
    yield chart("Round time", Lines("Round", "Time (s)", [s for s in series if _has_any(s.y)]))
    if parts := energy_parts(run.summary):
        yield chart("Where the energy went", Bars("Modelled energy (J)", parts))

    binds = run.has_budgets and np.median(run.by_round("worst_budget_use")) >= _BINDS_FROM
    if binds:
        yield chart("Each device's energy and budget", _against_budget(run))
    for kind, column in (("Modelled", "energy_j"), ("Measured", "measured_energy_j")):
        if _has_any(joules := run.by_device(column)):
            lines = _over_rounds(run, f"{kind} energy (J)", joules)
            if binds:
                use = 100 * joules / run.by_device("budget_j")
                lines = _over_rounds(run, f"{kind} (% of budget)", use, level=100)
            yield chart(f"{kind} energy over the rounds", lines)
    if not np.isnan(left_j := run.by_device("battery_j", active=False)).all():
        yield chart("Batteries", _over_rounds(run, "Modelled energy left (J)", left_j))


def _decisions(run: Run) -> Iterator[Chart]:
    """A chart that would show only zeros is left out."""
    if _has_any(gain_db := run.by_device("gain_db", active=False)):
        yield chart("Channel gain", _over_rounds(run, "Gain (dB)", gain_db, bottom=None))
    for column, (title, unit) in _SHARES.items():
        if _has_any(table := run.by_device(column)):
            yield chart(title, _over_rounds(run, unit, 100 * table))
    if _has_any(exposure := 100 * run.by_device("exposure", active=False)):
        cap = run.settings["offload.max_exposure"]
        level = None if cap == "null" else 100 * float(cap)
        note = "" if level is None else "The horizontal line is the server's cap."
        lines = _over_rounds(run, "Share of samples (%)", exposure, level)
        yield chart("Exposure: samples that have ever left", lines, note)
    if run.summary.get("epsilon") is not None:
        spent = Series(None, run.by_round("round"), run.by_round("epsilon"))
        yield chart("Privacy spent", Lines("Round", "Largest epsilon", [spent]))


def _over_rounds(
    run: Run, y_name: str, table: Array, level: float | None = None, bottom: float | None = 0
) -> Lines:
    """A line for each device. Many get a median, a range, and those on the extreme channels."""
    rounds, names = run.shown_rounds, short_names(run.names)
    if len(names) <= _MOST_LINES:
        series = [Series(name, rounds, table[:, at]) for at, name in enumerate(names)]
    else:
        with warnings.catch_warnings(action="ignore"):  # a round that nobody took part in
            low, median, high = np.nanpercentile(table, [0, 50, 100], axis=1)
        series = [Series("median and range", rounds, median, (low, high), {"color": BLUE})]
        rates = np.where(np.isnan(table).all(0), np.nan, run.devices.mean("rate_bps"))
        if _has_any(rates) and np.nanmax(rates) > 1.01 * np.nanmin(rates):
            ends = {"best": (np.nanargmax(rates), GREEN), "worst": (np.nanargmin(rates), ORANGE)}
            series += [
                Series(
                    f"{names[at]}, {kind} channel", rounds, table[:, at], None, {"color": colour}
                )
                for kind, (at, colour) in ends.items()
            ]
    devices = rounds[:, None], table[:, run.listed]
    return Lines("Round", y_name, series, bottom, level=level, devices=devices)


def _against_budget(run: Run) -> Lines:
    rows = run.devices
    budget, most = rows.most("budget_j"), rows.most("energy_j")
    points = {"linestyle": "", "markersize": 4 if len(budget) <= 100 else 1.5}
    ends = np.array([np.nanmin(budget), np.nanmax(budget)])
    series = [
        Series("highest round", budget, most, style=points | {"marker": "^", "color": SKY}),
        Series(
            "mean", budget, rows.mean("energy_j"), style=points | {"marker": "o", "color": BLUE}
        ),
        Series("budget", ends, ends, style={"color": GREY, "linewidth": 1, "marker": "_"}),
    ]
    devices = budget[None, run.listed], most[None, run.listed]
    return Lines("The device's budget (J)", "Modelled energy (J)", series, None, devices=devices)


def _has_any(values: Array) -> bool:
    return bool(np.nan_to_num(values).any())
