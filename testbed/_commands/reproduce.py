"""`mecfl reproduce`: the runs, then the figures, then the verdicts."""

from contextlib import closing

from ...common._errors import InputError
from ...common._lines import say
from ...server._inputs import Inputs
from ...server._records.locking import new_folder
from ...server._records.run_folder import LOG
from .._output import write_csv
from .._runtimes.emulation import check_runtime
from .._runtimes.workers import DeviceWorkers
from .._study.claims import claims
from .._study.figures import figures, write
from .._study.paper_runs import conduct
from .arguments import Request
from .launching import checked_setup

_HEADS = ["Figure", "Claim", "Verdict", "Evidence", "Why not"]


def main(request: Request) -> None:
    setup = checked_setup(request, "reproduce")
    if setup.config.resume:
        raise InputError("`mecfl reproduce` is not resumed; run it again with a new out=")
    if len(setup.rows) < 2:
        raise InputError("the figures compare two devices, so the cell needs at least two")
    check_runtime(setup.config)
    Inputs.load(setup).announce()
    folder = new_folder(setup.config.out)
    with closing(DeviceWorkers()) as workers:
        study = conduct(setup.config, setup.rows, folder / "runs", workers)
    for figure in figures(study):
        write(figure, folder)

    rows = []
    for claim in claims(study):
        why_not = "" if claim.holds else claim.why_not
        rows.append([str(claim.figure), claim.text, claim.verdict, claim.evidence, why_not])
        line = f"{claim.verdict:>13}  Fig. {claim.figure}: {claim.text} ({claim.evidence})."
        say(f"{line} {why_not}".rstrip())
    write_csv(folder / "claims.csv", [_HEADS, *rows])
    table = [f"| {' | '.join(row)} |\n" for row in (_HEADS, ["---"] * len(_HEADS), *rows)]
    (folder / "claims.md").write_text("".join(table), encoding="utf-8")
    (folder / LOG).unlink()  # it only reserved the folder; each run has its own
    say(f"Figures and claims: {folder}")
