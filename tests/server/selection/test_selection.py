from pathlib import Path

import numpy as np
import pytest
from harness import make_cell

from mecfl.common._errors import InputError
from mecfl.server.selection import History
from mecfl.server.selection.fedcs import FedCS
from mecfl.server.selection.oort import Oort

PLAN = "plan policy=fedavg stop.epsilon=null"


def cohorts(run):
    return [run.column("device", round=row["round"], status="ok") for row in run.rounds]


def history(round_, devices, last_round=0, loss=np.nan):
    arrays = (np.broadcast_to(value, devices) for value in (np.nan, 0.5, last_round, loss))
    return History(0, round_, *arrays)


def test_devices_that_are_not_selected_spend_nothing_and_the_band_goes_to_the_others(mecfl):
    run = mecfl(PLAN, "selection=random", "selection.count=3", "rounds=200", "cell.battery_j=1e6")
    assert {row["left_out"] for row in run.rounds} == {"7 not_selected"}
    assert sum(run.column("upload_share", round=5)) == pytest.approx(1)
    turns = np.unique(run.column("device"), return_counts=True)[1]
    assert (turns.sum(), len(turns), turns.min() > 40) == (600, 10, True)
    left_j = run.column("battery_j", device="d03")[-1]
    assert left_j == pytest.approx(1e6 - sum(run.column("energy_j", device="d03")))
    assert run.out.count("\n") < 25  # a long run does not print every round


def test_round_robin_takes_turns_and_passes_over_a_device_in_outage(mecfl):
    rows = "".join(f"{name},{-150 if name == 'c' else -100},1,50\n" for name in "abcdef")
    Path("cell.csv").write_text(f"name,gain_db,cpu_ghz,budget_j\n{rows}")
    run = mecfl(
        PLAN, "cell.file=cell.csv", "selection=round_robin", "selection.count=2", "rounds=4"
    )
    assert ["".join(names) for names in cohorts(run)] == ["ab", "de", "af", "bd"]


def test_best_channel_follows_the_fading(mecfl):
    everyone = mecfl(PLAN, "channel=rayleigh", "rounds=6")
    best = mecfl(
        PLAN, "channel=rayleigh", "rounds=6", "selection=best_channel", "selection.count=4"
    )
    for round_ in range(1, 7):
        rates = sorted(everyone.column("rate_bps", round=round_))
        assert sorted(best.column("rate_bps", round=round_, status="ok")) == rates[-4:]


@pytest.mark.parametrize(
    ("deadline_s", "chosen"), [(2.1, "b"), (3.6, "ab"), (5.6, "abd"), (9.6, "abcd")]
)
def test_fedcs_by_hand(deadline_s, chosen):
    """Training takes 3, 1, 1 and 5 s, and uploads 0.5, 1, 4 and 0.5 s."""
    cell = make_cell(
        4, samples=[300, 100, 100, 500], cycles_per_sample=1.3e7, budget_j=1e9,
        rate_bps=8 * 31400 / np.array([0.5, 1, 4, 0.5]),
    )  # fmt: skip
    mask = FedCS(deadline_s=deadline_s).select(cell, history(1, 4), {})
    assert "".join(np.array(list("abcd"))[mask]) == chosen
    with pytest.raises(InputError, match="the fastest needs 2 s"):
        FedCS(deadline_s=1.9).select(cell, history(1, 4), {})


def test_oort_explores_less_and_less_and_prefers_high_losses_on_fast_devices():
    cell = make_cell(100, cpu_hz=np.where(np.arange(100) < 5, 2e8, 1.3e9), budget_j=1e9)
    known, loss = np.arange(100) < 50, np.where(np.arange(100) < 15, 3.0, 0.1)
    for round_, new in ((2, 9), (30, 5), (200, 3)):
        chosen = Oort(count=10).select(cell, history(round_, 100, known * (round_ - 1), loss), {})
        assert (len(set(chosen)), sum(chosen >= 50)) == (10, new)
        assert set(chosen[chosen < 50]) <= set(range(5, 15))


def test_oorts_pacer_relaxes_when_utility_is_flat():
    state = {}
    for round_ in range(1, 61):
        Oort(count=2).select(make_cell(4), history(round_, 4, round_ - 1, 1.0), state)
    assert state["percentile"] == 40


def test_a_selection_that_names_no_device_of_the_cell_is_stopped(mecfl):
    Path("wild.py").write_text(
        "from mecfl.server.selection import Selection\n"
        "class Wild(Selection):\n    def select(self, cell, history, state): return [10]\n"
    )
    assert "positions from 0 to 9" in mecfl("plan selection._target_=wild.Wild", status=1).err
