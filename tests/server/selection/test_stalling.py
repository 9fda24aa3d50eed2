"""A run ends once nothing can happen in it any more, and only then."""

from pathlib import Path

import pytest

SMALL = "cell.devices=3 cell.samples=40 rounds=45"


@pytest.fixture(autouse=True)
def pausing():
    Path("pausing.py").write_text(
        "from mecfl.server.selection import Selection\n"
        "class Every(Selection):\n    rounds: int\n"
        "    def select(self, cell, history, state):\n"
        "        return [] if history.round % self.rounds else [0]\n"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("selection._target_=pausing.Every +selection.rounds=1000", "3 not_selected"),
        ("cell.gain_db=-200", "3 outage"),
        ("cell.budget_j=0", "3 no_energy"),
        ("dropout=1", "3 dropped"),
        ("policy=central offload.max_exposure=0", "see offload.max_exposure"),
        ("method=central offload.max_exposure=0 channel=rayleigh dropout=0.1", "see offload.max"),
    ],
)
def test_a_run_in_which_nothing_can_happen_ends_and_says_why(mecfl, line, cause):
    run = mecfl(f"plan {SMALL} {line} report=false")
    assert (run.summary["stop_reason"], len(run.rounds)) == ("stalled", 20)
    assert cause in run.out.partition("Done after round 20 (stalled")[2]


def test_a_run_that_stalls_before_anybody_trains_fails_and_says_so_on_its_page(mecfl):
    run = mecfl(f"run {SMALL} method=central offload.max_exposure=0 report=true", status=1)
    assert len(run.rounds) == 20
    assert "nobody trained" in (run.folder / "report.html").read_text()


def test_a_run_that_stalls_after_training_says_so_on_its_page(mecfl):
    Path("once.py").write_text(
        "from mecfl.server.selection import Selection\n"
        "class Once(Selection):\n"
        "    def select(self, cell, history, state):\n"
        "        return [0] if history.round == 1 else []\n"
    )
    run = mecfl(f"run {SMALL} selection._target_=once.Once stop.epsilon=null report=true")
    assert len(run.rounds) == 21
    assert "stalled" in (run.folder / "report.html").read_text()


@pytest.mark.parametrize(
    "line",
    [
        "selection._target_=pausing.Every +selection.rounds=20",
        "cell.gain_db=-200 channel=rayleigh",
        "dropout=0.999",
        "method=central offload.max_exposure=0.1",  # the edge trains on after the last sample
    ],
)
def test_a_run_that_may_recover_goes_on(mecfl, line):
    run = mecfl(f"plan {SMALL} {line} stop.epsilon=null report=false")
    assert (run.summary["stop_reason"], len(run.rounds)) == ("rounds", 45)
