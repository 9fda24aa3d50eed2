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


def history(round_, devices, last_round=0, loss=np.nan, processed=np.nan):
    arrays = (np.broadcast_to(value, devices) for value in (np.nan, 0.5, last_round, loss))
    return History(0, round_, *arrays, last_processed=np.broadcast_to(processed, devices))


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
    ("deadline_s", "chosen"), [(2.1, "b"), (4.2, "b"), (4.3, "ab"), (6.8, "abd"), (9.9, "abcd")]
)
def test_fedcs_by_hand(deadline_s, chosen):
    """Training takes 3, 1, 1 and 5 s, and uploads over the whole band 0.5, 1, 4 and 0.5 s.

    With shares in proportion to the roots of those, ab takes 3 + 0.707 x 1.707 = 4.21 s, abd takes
    5 + 0.707 x 2.414 = 6.71 s, and all take 1 + 2 x 4.414 = 9.83 s.
    """
    cell = make_cell(
        4, samples=[300, 100, 100, 500], cycles_per_sample=1.3e7, budget_j=1e9,
        rate_bps=8 * 31400 / np.array([0.5, 1, 4, 0.5]),
    )  # fmt: skip
    mask = FedCS(deadline_s=deadline_s).select(cell, history(1, 4), {})
    assert "".join(np.array(list("abcd"))[mask]) == chosen
    with pytest.raises(InputError, match="the fastest needs 2 s"):
        FedCS(deadline_s=1.9).select(cell, history(1, 4), {})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_round_of_fedcs_passes_its_deadline(mecfl, seed):
    draw = np.random.default_rng(seed)
    work = draw.choice(["train.steps=2", "train.steps=8 compression=quantize", "cell.samples=60"])
    line = (
        f"plan seed={seed} rounds=4 stop.epsilon=null report=false channel=rayleigh {work} "
        f"policy={['optimal', 'fedavg'][seed % 2]} offload.max_exposure={draw.choice([0, 0.3])} "
        f"cell.devices=20 cell.cpu_ghz=[0.5,2] cell.budget_j={draw.choice(['[0.05,1]', '50'])} "
        "cell.bandwidth_hz=1e6 cost.latency_s=0.05 cost.downlink=true"
    )
    everyone_s = min(row["time_s"] for row in mecfl(line).rounds)
    deadline_s = draw.uniform(0.6, 0.9) * everyone_s
    run = mecfl(line, "selection=fedcs", "selection.share=1", f"selection.deadline_s={deadline_s}")
    assert all(0 < row["devices"] < 20 for row in run.rounds)
    assert max(row["time_s"] for row in run.rounds) <= deadline_s


def test_fedcs_asks_a_new_share_in_each_round_and_another_if_none_of_it_fits():
    fedcs = FedCS(deadline_s=10, share=0.14)
    masks = np.array([fedcs.select(make_cell(50), history(r, 50), {}) for r in range(1, 61)])
    assert set(masks.sum(axis=1)) == {7}
    assert masks.any(axis=0).all()
    cell = make_cell(50, cpu_hz=np.where(np.arange(50) == 17, 1.3e9, 1e6))
    for round_ in range(1, 6):
        assert np.flatnonzero(fedcs.select(cell, history(round_, 50), {})).tolist() == [17]


def test_the_fedcs_preset_selects_by_its_deadline_and_gives_nearly_all_a_turn(mecfl):
    run = mecfl("plan experiment=benchmark method=fedcs rounds=20 report=false")
    asked = 25
    assert all(0 < row["devices"] < asked for row in run.rounds)
    assert len(set(run.column("device", status="ok"))) >= 45


def test_oort_counts_the_samples_that_a_device_processed_and_at_most_those_that_it_has():
    """The utilities are 16 x 2, 64 x 1, 20 x 1, and 16 x 1 for the one whose count is unknown."""
    cell = make_cell(4, samples=[1000, 100, 20, 5000], step_samples=16)
    past = history(200, 4, 199, loss=[2, 1, 1, 1], processed=[16, 64, 640, np.nan])
    assert Oort(count=1).select(cell, past, {}).tolist() == [1]


def test_oorts_pacer_watches_only_the_devices_chosen_for_their_utility():
    cell, oort, state = make_cell(20, samples=10), Oort(count=4), {}
    known = np.arange(20) < 10
    chosen = oort.select(cell, history(50, 20, 49 * known, 1.0), state)
    assert 0 < sum(chosen < 10) < 4
    last_round = 49 * known
    last_round[chosen] = 50
    oort.select(cell, history(51, 20, last_round, np.where(known, 1.0, 100.0)), state)
    assert state["utility"][-1] == 10


@pytest.mark.parametrize("selection", ["oort", "random", "round_robin", "best_channel", "fedcs"])
def test_a_selection_works_where_devices_train_nothing(mecfl, selection):
    run = mecfl(f"plan method=central selection={selection} selection.count=3 rounds=8")
    assert [row["devices"] for row in run.rounds] == [3] * 8


def test_oort_explores_less_and_less_and_prefers_high_losses_on_fast_devices():
    cell = make_cell(100, cpu_hz=np.where(np.arange(100) < 5, 2e8, 1.3e9), budget_j=1e9)
    known, loss = np.arange(100) < 50, np.where(np.arange(100) < 15, 3.0, 0.1)
    for round_, new in ((2, 9), (30, 5), (200, 3)):
        chosen = Oort(count=10).select(cell, history(round_, 100, known * (round_ - 1), loss), {})
        assert (len(set(chosen)), sum(chosen >= 50)) == (10, new)
        assert set(chosen[chosen < 50]) <= set(range(5, 15))


def test_oorts_pacer_relaxes_when_utility_is_flat():
    state = {}
    for round_ in range(1, 81):  # it looks after 40, 60 and 80; at first, nobody was known
        Oort(count=2).select(make_cell(4), history(round_, 4, round_ - 1, 1.0), state)
    assert state["percentile"] == 40


def test_a_selection_that_names_no_device_of_the_cell_is_stopped(mecfl):
    Path("wild.py").write_text(
        "from mecfl.server.selection import Selection\n"
        "class Wild(Selection):\n    def select(self, cell, history, state): return [10]\n"
    )
    assert "positions from 0 to 9" in mecfl("plan selection._target_=wild.Wild", status=1).err
