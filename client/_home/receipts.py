"""receipts.csv: what each run cost the device, and what it got for that.

A run's row is written before each of its rounds, so a kill at any point loses nothing.
"""

import csv
import io
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from ...common._errors import InputError
from ...common._files import write_atomically
from ...common._text.tables import Table, required
from .folder import writing

NAME = "receipts.csv"
FORMAT = 2


class RunReceipt(BaseModel, defer_build=True):
    """One run, as a device's owner sees it. Its joules are modelled.

    Attributes:
        outcome, started, finished: `finished`, `failed` or `unfinished`; when the device joined;
            and when the model arrived.
        rounds, energy_j: The rounds that it worked in, and the joules of its training, sending and
            tests. Listening and idling are in the server's records.
        upload_bytes, sent_bytes, download_bytes: Its updates, its samples, and the models that it
            was sent.
        exposure: The share of the data that it trains on which has ever left.
        epsilon, privacy_delta: Of this run.
        total_epsilon: Of all its private runs together, at its owner's delta or 1e-5.
        accuracy, r2, mae, test_samples: The last model on its own test samples. They are empty if
            the server does the testing.
        installed: `new` if the run's model is in the folder, or `kept` if `install=better` has
            kept the earlier one.
        slowed_by: On a Raspberry Pi, `heat`, `low voltage` or both, if they slowed it in the run.
        run, format: The run's id, and the version of this file's format.
    """

    finished: str | None = None
    rounds: int = 0
    energy_j: float = 0.0
    upload_bytes: int = 0
    download_bytes: int = 0
    sent_bytes: int = 0
    exposure: float = 0.0
    epsilon: float | None = None
    privacy_delta: float | None = None
    total_epsilon: float | None = None
    accuracy: float | None = None
    r2: float | None = None
    mae: float | None = None
    test_samples: int = 0
    outcome: Literal["unfinished", "finished", "failed"] = "unfinished"
    started: str
    run: str
    format: int = FORMAT
    installed: Literal["new", "kept"] | None = None
    slowed_by: str | None = None

    def plus(self, **amounts: float) -> "RunReceipt":
        sums = {name: getattr(self, name) + amount for name, amount in amounts.items()}
        return self.model_copy(update=sums)

    def text(self) -> str:
        score, where = "not tested on this device", f"on {self.test_samples:,} of its own samples"
        if self.accuracy is not None:
            score = f"accuracy {self.accuracy:.1%} {where}"
        elif self.r2 is not None:
            score = f"r2 {self.r2:.3f} and mae {self.mae:.4g} {where}"
        lines = [
            f"Receipt: {self.rounds} rounds, modelled {self.energy_j:.3g} J without idling",
            f"  Traffic: {self.upload_bytes:,} bytes of updates and {self.sent_bytes:,} of samples "
            f"sent, and {self.download_bytes:,} received",
            f"  Exposure: {self.exposure:.1%} of the data has ever left this device raw",
        ]
        if self.epsilon is not None:
            lines.append(
                f"  Privacy of the samples that have not left: epsilon {self.epsilon:.3g} with a "
                f"delta of {self.privacy_delta:g}, and {self.total_epsilon:.3g} over all runs"
            )
        if self.slowed_by:
            lines.append(
                f"  Slowed by {self.slowed_by}, so the board's times are not its usual ones"
            )
        if self.installed == "kept":
            score += ". That is clearly worse than the device's earlier model, which stays"
        return "\n".join(lines + [f"  Model: {score}"] * (self.outcome == "finished"))


def read_receipts(folder: Path) -> list[RunReceipt]:
    """Also after a spreadsheet has saved the file again."""
    if not (path := folder / NAME).exists():
        return []
    floats = (
        "energy_j",
        "exposure",
        "epsilon",
        "privacy_delta",
        "total_epsilon",
        "accuracy",
        "r2",
        "mae",
    )
    table = Table(path, required(["run", "format"]), floats.__contains__)
    receipts = []
    for line, cells in table.rows():
        values: dict[str, object] = {key: text for key, text in cells.items() if text}
        values |= {key: table.number(line, key, cells[key]) for key in table.numeric if cells[key]}
        try:
            receipts.append(RunReceipt.model_validate(values))
        except ValidationError:
            raise InputError(
                f"{path}, line {line}: this is no receipt; move the file away"
            ) from None
        if receipts[-1].format > FORMAT:
            raise InputError(f"{path} is of a newer mecfl; upgrade")
    return receipts


def keep_receipt(folder: Path, receipt: RunReceipt) -> None:
    with writing(folder):
        receipts = {one.run: one for one in read_receipts(folder)}
        receipts[receipt.run] = receipt.model_copy(update={"format": FORMAT})
        writer = csv.DictWriter(
            text := io.StringIO(), list(RunReceipt.model_fields), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(one.model_dump() for one in receipts.values())
        write_atomically(folder / NAME, text.getvalue().encode())
