"""The page of one run."""

import logging
import sys
from itertools import chain
from pathlib import Path
from typing import Any

from ...common._errors import InputError
from ...server._records.assumptions import assumptions_line
from ...server._records.scores import warnings
from .._output import counted
from . import findings, naming
from .run_charts import sections
from .runs import Run
from .style import styled
from .templates import REPORT, PageLink, check_replaceable, filled, link, write_page

_CURRENT = b'<div id="report">'  # the pages of earlier releases lack it

_log = logging.getLogger(__name__)


def write_run_page(run: Run, page: Path, *, with_figures: bool) -> None:
    check_replaceable(page)
    content = _content(run)
    write_page(page, "run_page.html", **content)
    for drawn in chain(*content["sections"].values()) if with_figures else ():
        drawn.save(run.path / "figures")


def ensure_page(run: Run) -> None:
    """Write the run's own page, unless it has a current one or cannot get one."""
    page = run.path / REPORT
    try:
        summary = run.path / "summary.json"
        is_new = page.exists() and page.stat().st_mtime >= summary.stat().st_mtime
        if not (is_new and _CURRENT in page.read_bytes()):
            write_run_page(run, page, with_figures=False)
    except (OSError, InputError) as error:
        _log.warning("%s gets no page: %s", run.path, error)


def link_to(run: Run, text: str, page: Path) -> PageLink | str:
    return link(text, run.path / REPORT, page) if (run.path / REPORT).exists() else text


def _content(run: Run) -> dict[str, Any]:
    summary, settings = run.summary, run.named_settings
    has_model = summary["command"] not in ("plan", "app")
    model = f"The model is {naming.model_name(settings)}. " if has_model else ""
    about = {
        "title": naming.run_title(settings, summary),
        "subtitle": f"{model}The cell has {naming.cell_name(settings)}. "
        f"{run.path.absolute().name}: {counted(len(run.rounds), 'round')}, {run.state}.",
        "error": summary["error"],
        "settings": run.settings,
        "sections": {},
    }
    if not run.rounds:
        return about
    with styled():
        charts = sections(run)
    return about | {
        "answers": findings.answers(run),
        "sections": charts,
        "names": [run.names[at] for at in run.listed],
        "unlisted": len(run.names) - len(run.listed),
        "rounds": run.shown_rounds.tolist(),
        "shown": run.last_worked,
        "warnings": list(warnings(summary)),
        "test_set": summary.get("test_set"),
        "assumed": assumptions_line(summary),
        "scores": findings.score_table(run),
        "recall": findings.recall_table(run),
        "confusion": findings.confusion(run),
        "batteries": findings.batteries(run),
        "faults": findings.faults(run),
        "devices": findings.device_table(run),
    }


if __name__ == "__main__":  # for the live page
    part = filled("run.html", **_content(Run.read(Path(sys.argv[1]))))
    sys.stdout.buffer.write(part.encode(errors="replace"))
