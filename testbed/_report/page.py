"""`mecfl report`: from run folders to one HTML file that needs no network."""

from collections.abc import Sequence
from pathlib import Path

from ...common._errors import InputError
from ...common._settings.fields import user_path
from .run_page import write_run_page
from .runs import Run, find_runs
from .several import write_several
from .templates import REPORT

MOST_RUNS = 200


def report(arguments: Sequence[str]) -> Path:
    """The arguments are folders, and at most one out=FILE."""
    outs = [user_path(Path(a.removeprefix("out="))) for a in arguments if a.startswith("out=")]
    folders = [Path(a) for a in arguments if not a.startswith("out=")]
    if not folders:
        raise InputError("name a run folder, several, or a sweep's: mecfl report RUN... [out=FILE]")
    paths = [path for folder in folders for path in find_runs(folder)]
    if len(paths) > MOST_RUNS:
        raise InputError(f"{len(paths)} runs are too many for one page; the limit is {MOST_RUNS}")
    out = outs[-1] if outs else (folders[0] if len(folders) == 1 else Path()) / REPORT
    out = (out / REPORT if out.is_dir() else out).absolute()
    if out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir():
        raise InputError(f"out={out}: must be a name that ends in .html, in a folder that exists")
    runs = [Run.read(path) for path in paths]
    is_at_home = all(path.name.isdigit() and path.absolute().parent == out.parent for path in paths)
    if len(runs) == 1:
        write_run_page(runs[0], out, with_figures=out.parent == paths[0].absolute())
    else:  # elsewhere than in a sweep's folder, table.csv or figures/ may be the user's own
        write_several(runs, out, out.parent if is_at_home else out.with_name(f"{out.stem}_files"))
    return out
