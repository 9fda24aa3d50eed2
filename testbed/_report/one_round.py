"""Any one round of a run: who did what when, and how the band was divided."""

import numpy as np

from ...common._array import Array
from ...server._records.rows import RoundRecord
from .bars import RoundBars, Stretch
from .charts import Chart, chart
from .runs import Run
from .style import BLUE, GREEN, GREY, ORANGE, PINK, SKY

_MOST_BARS = 20
_IDLE = "#dddddd"


class OneRound:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._records = [run.rounds[number - 1] for number in run.shown_rounds]
        self._names = [run.names[at] for at in run.listed]
        self._train, self._upload, self._offload = (
            run.by_device(column) for column in ("train_s", "upload_s", "offload_s")
        )
        self._window = np.nan_to_num(self._offload).max(1, keepdims=True, initial=0)
        self._ends = np.maximum(self._train, self._window) + self._upload
        slowest = np.argsort(-np.nan_to_num(self._ends - self._window)[:, run.listed], 1, "stable")
        self._is_whole = len(run.names) <= _MOST_BARS
        self._rows = np.sort(slowest) if self._is_whole else slowest[:, :_MOST_BARS]

    def charts(self) -> list[Chart]:
        if not self._run.devices.trained.any():
            return []
        drawings = {"Timeline of": self._timeline(), "Division of the band in": self._band()}
        return [
            chart(f"{title} round {self._records[bars.shown].round}", bars, bars.notes[bars.shown])
            for title, bars in drawings.items()
        ]

    def _timeline(self) -> RoundBars:
        """Offloading runs beside training, so it has a thin bar."""
        time_s, edge_s, edge_start_s, lead_s = (
            np.array([[read(record)] for record in self._records], dtype=float)
            for read in (
                lambda record: record.time_s,
                lambda record: record.edge_train_s,
                lambda record: record.edge_start_s,
                _lead_s,
            )
        )
        edge_start_s = lead_s + np.where(np.isnan(edge_start_s), self._window, edge_start_s)

        def parties(devices: Array | float, edge: Array | float = np.nan) -> Array:
            table = np.broadcast_to(devices, self._train.shape)[:, self._run.listed]
            return np.hstack([table, np.broadcast_to(edge, time_s.shape)])

        begin, ends_s, lead = parties(0, 0), lead_s + self._ends, parties(lead_s)
        stretches = [
            Stretch("idle", _IDLE, begin, parties(time_s, time_s)),
            Stretch("latency, download", GREY, begin, parties(lead_s, lead_s)),
            Stretch("local training", BLUE, lead, parties(lead_s + self._train)),
            Stretch("upload", PINK, parties(ends_s - self._upload), parties(ends_s)),
            Stretch("offload", ORANGE, lead, parties(lead_s + self._offload), (0.5, 0.9)),
            Stretch(
                "edge training",
                GREEN,
                parties(np.nan, edge_start_s),
                parties(np.nan, edge_start_s + edge_s),
            ),
        ]
        if not np.isnan(test_s := self._run.by_device("test_s", active=False)).all():
            stretches.append(Stretch("test", SKY, parties(time_s - test_s), parties(time_s)))
        rows = np.hstack([self._rows, np.full(time_s.shape, len(self._names))])
        notes = [f"{self._who_held_it_up(at)}{self._choice}" for at in range(len(rows))]
        names, shown = [*self._names, "edge server"], self._run.last_worked
        return RoundBars(
            "Modelled time (s)", names, stretches, time_s[:, 0], rows, notes, shown, len(names) - 1
        )

    def _band(self) -> RoundBars:
        offload, upload = (
            100 * self._run.by_device(column)[:, self._run.listed]
            for column in ("offload_share", "upload_share")
        )
        stretches = [
            Stretch("for samples", ORANGE, 0 * offload, offload, (0.1, 0.5)),
            Stretch("for the update", PINK, 0 * upload, upload, (0.5, 0.9)),
        ]
        scale = np.nan_to_num(np.fmax(offload, upload)).max(1)
        notes = [f"The samples travel first, and then the updates.{self._choice}"] * len(scale)
        names, shown = self._names, self._run.last_worked
        return RoundBars(
            "Share of the band (%)", names, stretches, scale, self._rows, notes, shown, len(names)
        )

    @property
    def _choice(self) -> str:
        return "" if self._is_whole else " The chart has the slowest devices."

    def _who_held_it_up(self, at: int) -> str:
        record, names, offload = self._records[at], self._run.names, self._offload[at]
        if not (worked := np.flatnonzero(~np.isnan(offload))).size:
            return "No device worked in this round."
        if np.isnan(self._train[at, worked]).any():
            return "The training is unknown, and is not shown."
        if record.waited_for_deadline:
            return f"The server waited until the deadline ({record.left_out})."
        if record.edge_train_s and (record.edge_start_s or 0) > self._window[at]:
            return "The edge server trained last, when the devices had finished."
        end_s = record.time_s - (record.test_s or 0) - record.overhead_s - _lead_s(record)
        last = np.flatnonzero(self._ends[at] >= end_s * (1 - 1e-4))
        if len(last) == 1:
            return f"{names[last[0]]} held it up, with its training and upload."
        if len(last):
            return f"{len(last)} of {len(worked)} devices finished last, together."
        if self._run.settings["policy"] == "central":
            return "The devices only sent samples, while the edge server trained on earlier ones."
        sender = np.nanargmax(offload)
        waited = f", after waiting for the offload of {names[sender]}" if offload[sender] else ""
        return f"The edge server's training held it up{waited}."


def _lead_s(record: RoundRecord) -> float:
    """The latency and the download, after which the devices start."""
    return (record.latency_s or 0) + (record.download_s or 0)
