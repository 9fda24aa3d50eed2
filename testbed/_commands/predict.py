"""`mecfl predict`: apply a finished run's model to new rows, arrays or images."""

import logging
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...common._data.checks.readings import far_columns
from ...common._data.dataset import Dataset, Samples
from ...common._data.logs.windows import Windows
from ...common._data.new_samples import unseen_rows
from ...common._data.spec import Spec
from ...common._errors import InputError
from ...common._learning.evaluation import Evaluator
from ...common._lines import say
from ...common._parts import find_user_modules
from ...common._settings.fields import user_path, validate
from ...common._settings.learning import DataConfig
from ...common._text.values import as_text, is_number
from ...server._records.scores import score_line
from .._output import write_csv
from .._trained import Trained

_HEADS = {"prediction", "confidence", "file", "row", "last_row"}
_READING = ("data.encoding", "data.header", "data.sheet", "data.stride")
_USAGE = "mecfl predict RUN FILE out=CSV"

_log = logging.getLogger(__name__)


def main(arguments: list[str], config_dir: Path | None) -> None:
    run, file, out, reading = _parse(arguments)
    find_user_modules(config_dir)
    trained = Trained.read(run)
    spec, known = trained.card.spec, trained.card.about
    evaluator, weights = Evaluator(trained.model), trained.model.initial_weights
    given = {"name": "auto", "path": file, "window": spec.window and spec.window.rows, **reading}
    config = validate(DataConfig, given, "data.")
    # Not in mecfl's cache, which would keep a copy of every file that was ever predicted.
    with tempfile.TemporaryDirectory(prefix="mecfl-", ignore_cleanup_errors=True) as scratch:
        rows = unseen_rows(config, spec, known, Path(scratch))
        for note in far_columns(rows, spec, file):
            _log.warning("%s", note)
        samples, labelled = _samples(rows, spec, config)
        try:
            answers = list(evaluator.predict(weights, samples))
            scores = evaluator.evaluate(weights, labelled) if len(labelled) else {}
        except (IndexError, RuntimeError) as error:  # such as a token id that the model lacks
            raise InputError(
                f"the run's model cannot take the samples of {file}: {error}"
            ) from None
        columns = _answer_columns(answers, spec) | _place_columns(rows, samples)
    write_csv(out, [columns, *zip(*columns.values(), strict=True)])
    say(f"Wrote {len(samples):,} predictions to {out}")
    if line := score_line(scores):
        say(f"On the {len(labelled):,} samples with a label that the run knows: {line}")


def _samples(rows: Dataset, spec: Spec, config: DataConfig) -> tuple[Samples, Samples]:
    """All samples, and those that have a label."""
    if spec.window is None:
        return rows, rows.subset(rows.has_label(rows.rows))
    window = spec.window.model_copy(update={"stride": config.stride or spec.window.stride})
    if not len(windows := Windows.for_predicting(rows, window)):
        raise InputError(
            f"{config.path} has no {window.rows:,} rows in a row, which a window needs"
        )
    if spec.change:
        _note_gaps(windows)
    return windows, Windows.for_training(rows, window)


def _note_gaps(windows: Windows) -> None:
    unknown = int(np.isnan(windows.last_labels()).sum())
    if bridged := int((~windows.log.has_label(windows.log.rows[windows.ends])).sum()) - unknown:
        _log.warning(
            "%d forecast(s) start from an earlier reading, as the newest is a gap", bridged
        )
    if unknown:
        _log.warning(
            "%d window(s) have no reading of the label, so their forecasts are guesses", unknown
        )


def _answer_columns(answers: list[tuple[Any, ...]], spec: Spec) -> dict[str, Iterable[object]]:
    if spec.target:
        # Enough digits for a small change of a large value.
        digits = 7 + max(int(np.log10(abs(spec.target.mean) / spec.target.unit + 1)), 0)
        return {"prediction": [f"{value:.{min(digits, 17)}g}" for (value,) in answers]}
    # A class such as -1 or + is no formula, and must stay as it is.
    names = {
        name: name if is_number(name) or len(name) == 1 else as_text(name) for name in spec.classes
    }
    return {
        "prediction": [names[name] for name, _ in answers],
        "confidence": [f"{chance:.6g}" for _, chance in answers],
    }


def _place_columns(rows: Dataset, samples: Samples) -> dict[str, Iterable[object]]:
    """Which image or row each answer belongs to. One table's rows simply keep their order."""
    if rows.about.files:
        return {"file": list(map(as_text, rows.about.files))}
    windows = samples if isinstance(samples, Windows) else None
    lasts = rows.rows[windows.ends] if windows else rows.rows
    files, numbers = rows.origins(lasts)
    columns: dict[str, Iterable[object]] = {}
    if rows.about.starts:
        columns["file"] = list(map(as_text, files))
    if windows or columns:
        columns["row"] = numbers.tolist()
    if windows and (horizon := windows.window.horizon):
        targets = rows.origins(rows.rows.take(windows.ends + horizon, mode="clip"))[1]
        # Where a file ends with its latest row, the forecast is for a row still to be written.
        file_ends = np.array([*list(rows.about.starts.values())[1:], len(rows.x)])
        is_beyond = lasts + horizon >= file_ends[np.searchsorted(file_ends, lasts, side="right")]
        unwritten = np.where(is_beyond, numbers + horizon, -1)
        found = np.where(windows.has_target(), targets, unwritten).tolist()
        columns |= {"row": [row if row > 0 else "" for row in found], "last_row": numbers.tolist()}
    return columns


def _parse(arguments: list[str]) -> tuple[Path, Path, Path, dict[str, Any]]:
    given = {a.partition("=")[0]: a.partition("=")[2] for a in arguments if _is_setting(a)}
    paths = [user_path(Path(a)) for a in arguments if not _is_setting(a)]
    if len(paths) != 2:
        raise InputError(
            f"name a run folder and one file or folder: {_USAGE}. "
            f"The only other settings are {', '.join(_READING)}"
        )
    out = user_path(Path(given.pop("out", "predictions.csv")))
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"out={out}: must be the name of a file, in a folder that exists")
    if out.exists():
        with out.open("rb") as earlier:
            heads = set(earlier.readline(100).decode(errors="replace").strip().split(",")) - {""}
            if out == paths[1] or (heads and not {"prediction"} <= heads <= _HEADS):
                raise InputError(f"out={out} exists and holds no predictions; choose another")
    return paths[0], paths[1], out, {k.removeprefix("data."): v for k, v in given.items()}


def _is_setting(argument: str) -> bool:
    return "=" in argument and argument.partition("=")[0] in ("out", *_READING)
