"""The rows of rounds.csv and devices.csv. Their docstrings make docs/reference/records.md."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ...common._cost.work import WAITED_FOR
from ...common._text.values import as_text

Row = dict[str, Any]

DEVICES_EXPLAINED = """One device in one round.

One that is not selected has a row only for a test or late joules.

Attributes:
    round, device: Rounds count from 1. A name that starts with `=`, `+`, `-`, `@` or `'` gets
        a `'` in front, so that spreadsheets keep it as text.
    status, note: `ok`, or why not. The note also says if it could not afford all its samples,
        or made the round three times as long as it would have been without it.
    gain_db, rate_bps: The channel, and the rate with the whole band. A measured rate has no
        gain, unless a trace, fading, a script or a place on a link sets one.
    cpu_hz, min_hz, budget_j, cycles_per_byte, capacitance, exponent, tx_power_w: The device
        as the round was planned. With a link, `tx_power_w` is the radio's draw.
    samples, trained, delta: All that it has, those that it trained on, and the share that it
        left to the edge.
    processed: The samples that passed through its model, repeats counted.
    gamma, offload_share, upload_share, multiplier: As used in this round.
    steps, bits, power: Its terms, or else the run's `train.steps`, its `compression.bits` and 1.
        `rate_bps` and `tx_power_w` are those at that power. A download has the full rate.
    time_s, train_s, upload_s, offload_s: The first is the sum of the next two, without any
        wait for the band. The offload runs beside the training.
    energy_j, train_j, send_j: What a budget covers, and its two parts. They are empty, like
        `time_s`, if the device may have worked but did not report.
    unreported_j: What a real device spent in such rounds. It is in the first row after the
        server hears from the device again.
    test_s, test_j: Its time and energy for a test. `train_j` includes the latter.
    listen_j, idle_j: Its radio's receiving and waiting, and its idle draw.
    measured_energy_j, measured_time_s: From a calibrated device. The energy is above idle.
    sent_bytes, upload_bytes, download_bytes: Of the samples that it sent, of its update, and
        of the model that it was sent. The last two include what a local rule adds.
    battery_j: What is left after the round, with listening and idling paid for.
    exposure, earlier_exposure: The share of its samples that has ever left it, and the share
        that had left before this run. With windows they count rows.
    epsilon, private_steps, noise_multiplier, sampling_rate: A private device's count in this
        run so far. If its data has grown, earlier steps had the values of the earlier rows.
"""
DEVICE_COLUMNS = (
    "round", "device", "status", "gain_db", "rate_bps", "cpu_hz", "budget_j", "samples", "delta",
    "gamma", "offload_share", "upload_share", "multiplier", "time_s", "energy_j",
    "measured_energy_j", "sent_bytes", "exposure", "train_s", "upload_s", "offload_s", "trained",
    "measured_time_s", "cycles_per_byte", "capacitance", "tx_power_w", "min_hz", "note",
    "processed", "upload_bytes", "battery_j", "earlier_exposure", "unreported_j", "download_bytes",
    "exponent", "train_j", "send_j", "listen_j", "idle_j", "test_s", "test_j", "epsilon",
    "private_steps", "noise_multiplier", "sampling_rate", "steps", "bits", "power",
)  # fmt: skip
HELD_UP = "it held up the round, which took"
SHORT_OF_ENERGY = "its energy paid for only"
_TEXT = ("device", "status", "note", "left_out")
_WHOLE = (
    "round", "samples", "sent_bytes", "trained", "processed", "upload_bytes", "download_bytes",
    "private_steps", "devices", "edge_samples", "edge_processed", "private_devices",
    "unspent_devices", "steps", "bits",
)  # fmt: skip


@dataclass(slots=True, kw_only=True)
class RoundRecord:
    """One round. Seconds and joules are modelled, apart from `wall_s` and `overhead_s`.

    Attributes:
        round: Counted from 1.
        loss, accuracy, r2, mae: On the test set, in rounds with a test. Regression has the last two
            in place of the accuracy.
        time_s, latency_s, download_s, test_s: The whole round, and the parts of it that are
            latency, the model's download, and a test on the devices.
        wall_s: Measured, from planning to the averaged model.
        overhead_s: With calibrated devices, what messages took in earlier rounds beyond the
            modelled latency and download.
        deadline_s, lower_bound_s: When the round goes on without a device, and the time that no
            plan for these devices can beat.
        devices, left_out: How many devices counted, and why the others did not.
        edge_samples, offloaded: The samples that the edge had to train on, kept ones included, as a
            count and as a share of all.
        edge_start_s, edge_train_s, edge_cpu_hz: When the edge began, counted from the end of the
            download; how long it trained; and its speed.
        edge_weight: Its model's part of the mean. Beside the devices it is the factor on its
            change, and it is 1 if the edge went last.
        edge_processed, edge_energy_j: The samples that passed through its model, and its energy.
        energy_j, budget_j, worst_budget_use: Sums over the devices that worked, and the largest
            ratio. `energy_j` also holds any `unreported_j`.
        train_j, send_j: The two parts of `energy_j`.
        listen_j, idle_j: The radios' receiving and waiting, and the idle draw of every member and
            of the edge, selected or not.
        total_j: `energy_j + listen_j + idle_j + edge_energy_j`. Reports call it the energy.
        sent_bytes, upload_bytes, download_bytes, exposure, earlier_exposure: Of all devices.
        epsilon, privacy_delta: The largest of each, among the devices that add noise.
        private_devices, unspent_devices: How many those are, and how many members can afford
            another round.
    """

    round: int
    loss: float | None = None
    accuracy: float | None = None
    time_s: float
    wall_s: float | None = None
    devices: int
    edge_samples: int
    edge_train_s: float
    edge_cpu_hz: float
    overhead_s: float
    edge_weight: float | None = None
    lower_bound_s: float | None
    deadline_s: float
    energy_j: float
    budget_j: float
    worst_budget_use: float
    offloaded: float
    sent_bytes: int
    exposure: float
    left_out: str | None
    download_s: float | None = None  # these are None in a run that an earlier release began
    edge_energy_j: float | None = None
    edge_processed: int | None = None
    upload_bytes: int | None = None
    earlier_exposure: float | None = None
    latency_s: float | None = None
    download_bytes: int | None = None
    train_j: float | None = None
    send_j: float | None = None
    listen_j: float | None = None
    idle_j: float | None = None
    total_j: float = 0.0
    r2: float | None = None
    mae: float | None = None
    test_s: float | None = None
    edge_start_s: float | None = None
    epsilon: float | None = None
    privacy_delta: float | None = None
    private_devices: int | None = None
    unspent_devices: int | None = None

    def __post_init__(self) -> None:
        others = self.listen_j, self.idle_j, self.edge_energy_j
        self.total_j = self.energy_j + sum(filter(None, others))

    @property
    def score(self) -> float | None:
        """What `stop.accuracy` and `compare.target` mean."""
        return self.accuracy if self.r2 is None else self.r2

    @property
    def waited_for_deadline(self) -> bool:
        return any(status in (self.left_out or "") for status in WAITED_FOR)

    @property
    def absences(self) -> set[str]:
        """The statuses of the devices that were left out."""
        return {part.split()[-1] for part in self.left_out.split(", ")} if self.left_out else set()

    @property
    def is_idle(self) -> bool:
        """Whether no update and no sample was sent, and the edge trained on nothing."""
        return self.upload_bytes == self.sent_bytes == self.edge_processed == 0

    def ran_out(self, *hopeless: str) -> bool:
        """Whether batteries are empty, and every other device is unable, or `hopeless`."""
        others = {"no_samples", "no_energy", "privacy_spent", *hopeless}
        return not self.devices and self.absences - others == {"empty_battery"}

    def as_row(self) -> Row:
        return {column: getattr(self, column) for column in ROUND_COLUMNS}


ROUND_COLUMNS = tuple(field.name for field in fields(RoundRecord))


def is_short(row: Row) -> bool:
    return (row.get("note") or "").startswith(SHORT_OF_ENERGY)


def csv_text(rows: Iterable[Row], columns: Sequence[str]) -> str:
    text = io.StringIO()
    cells = ([as_text(v) if type(v) is str else v for v in map(row.get, columns)] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


def read_rounds(folder: Path) -> Iterator[RoundRecord]:
    return (RoundRecord(**row) for row in _read(folder / "rounds.csv", ROUND_COLUMNS))


def read_devices(folder: Path) -> Iterator[Row]:
    """A column that an earlier release did not write is None."""
    empty = dict.fromkeys(DEVICE_COLUMNS)
    return (empty | row for row in _read(folder / "devices.csv", DEVICE_COLUMNS))


def _read(path: Path, columns: Sequence[str]) -> Iterator[Row]:
    parsers: dict[str, Callable[[str], Any]] = {
        column: _unquoted if column in _TEXT else int if column in _WHOLE else float
        for column in columns
    }
    with path.open(encoding="utf-8-sig", newline="") as file:
        # A line with no end is still being written, or was cut.
        for row in csv.DictReader(line for line in file if line.endswith(("\n", "\r"))):
            yield {k: parsers[k](v) if v else None for k, v in row.items() if k in parsers}


def _unquoted(text: str) -> str:
    return text.removeprefix("'")
