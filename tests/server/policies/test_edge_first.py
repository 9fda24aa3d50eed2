"""`method=hybrid` lets the edge go first where that pays."""

from pathlib import Path

import numpy as np
import pytest
from harness import read_csv
from owners import Owners, server_line

MACHINES = "cell.hardware=pi4 cell.link=wifi edge.hardware=laptop"
FIRST = f"run method=hybrid {MACHINES} runtime.workers=1 partition=shards offload.max_exposure=0.25"
PLAN = "plan method=hybrid report=false rounds=4"


def test_the_opening_and_a_later_round_by_hand(mecfl):
    run = mecfl(f"{FIRST} rounds=3")
    (opening, later, _), edge = run.rounds, read_csv(run.folder / "members.csv")[-1]
    held, sample_s = opening["edge_samples"], edge["batch_s"] / 64
    assert held * 785 == opening["sent_bytes"] == run.summary["sent_bytes"]
    assert opening["exposure"] == pytest.approx(0.25, abs=0.01)
    assert opening["upload_bytes"] == opening["download_bytes"] == opening["train_j"] == 0
    airtime_s = 8 * opening["sent_bytes"] / 108e6
    assert opening["time_s"] == pytest.approx(0.055 + airtime_s + 4 * held * sample_s, rel=0.01)
    assert opening["edge_energy_j"] == pytest.approx(8.2 * 4 * held * sample_s)
    assert opening["accuracy"] > 0.75

    devices_s = max(run.column("time_s", round=2))
    assert later["edge_start_s"] == pytest.approx(devices_s)
    lead_s = 0.055 + later["download_s"]
    assert later["time_s"] == pytest.approx(lead_s + devices_s + held * sample_s)
    plan = mecfl(f"plan --config-dir {run.folder} --config-name config report=false")
    assert plan.rounds[0]["upload_bytes"] == 0


@pytest.mark.slow
def test_it_resumes_exactly_and_its_edge_fades_out(mecfl):
    line = f"{FIRST} policy.fade=0.5 dropout=0.2"
    whole = mecfl(f"{line} rounds=8")
    for part in (1, 3):
        mecfl(f"{line} rounds={part} out=part{part}")
        mecfl(f"run resume=part{part} rounds=8").assert_same_as(whole)
    assert whole.rounds[-1]["edge_processed"] == 0 < whole.rounds[2]["edge_processed"]


@pytest.mark.parametrize(
    ("cell", "opens", "exposes"),
    [
        ("experiment=boards", True, True),
        ("experiment=boards cell.link=lte", True, True),
        ("experiment=boards selection=random selection.count=4", False, True),
        ("experiment=benchmark", False, True),
        ("experiment=benchmark edge.cpu_hz=1.6e9", False, False),
        ("experiment=benchmark edge.cpu_hz=1.6e12", False, True),
        ("experiment=benchmark edge.cpu_hz=1.6e12 cost.model_bytes=200000", True, True),
        ("experiment=boards offload.max_exposure=0", False, False),
    ],
)
def test_it_decides_from_the_cell(mecfl, cell, opens, exposes):
    run = mecfl(f"{PLAN} {cell}")
    assert (run.rounds[0]["upload_bytes"] == 0) == opens
    assert (run.summary["exposure"] > 0) == exposes


@pytest.mark.slow
def test_on_the_papers_cell_it_is_the_policy_without_an_opening(mecfl):
    line = "run method=hybrid experiment=benchmark data=digits rounds=3 runtime.workers=1"
    mecfl(line).assert_same_as(mecfl(f"{line} policy=hybrid"))


def test_where_few_may_share_the_edge_works_beside_them(mecfl):
    draw = np.random.default_rng(0)
    x, owner = draw.normal(size=(1000, 4)), np.arange(1000) % 10
    np.savez("a.npz", x=x, y=(x[:, 0] > 0).astype(int), owner=owner, marks=owner < 2)
    line = f"{FIRST} data=auto data.path=a.npz partition=column partition.column=owner rounds=3"
    run = mecfl(f"{line} offload.allow=marks")
    assert [row["edge_weight"] for row in run.rounds] == pytest.approx([0, 0.38, 0.361])
    assert {row["device"] for row in run.devices if row["sent_bytes"]} == {0, 1}
    assert mecfl(f"{line} offload.allow=marks policy=edge_first").summary["sent_bytes"] == 0
    assert run.summary["accuracy"] > 0.8


def test_a_trained_model_gets_no_opening(mecfl):
    trained = mecfl(f"{FIRST} rounds=2")
    again = mecfl(f"{FIRST} rounds=1 train.init_from={trained.folder}")
    assert again.rounds[0]["upload_bytes"] > 0


@pytest.mark.parametrize("dropout", [0.5, 1])
def test_the_opening_makes_its_passes_over_what_has_arrived(mecfl, dropout):
    (opening,) = mecfl(f"{FIRST} rounds=1 dropout={dropout}", status=int(dropout == 1)).rounds
    assert opening["edge_processed"] == pytest.approx(4 * opening["edge_samples"], abs=1)
    assert "dropped" in opening["left_out"]


def test_a_deadline_shortens_the_edges_turn(mecfl):
    free = mecfl(f"{PLAN} experiment=boards")
    held = mecfl(f"{PLAN} experiment=boards deadline.seconds=0.1 dropout=0.1")
    assert free.rounds[0]["time_s"] > 0.2
    assert all(r["time_s"] - r["latency_s"] - r["download_s"] <= 0.1001 for r in held.rounds)


def test_real_devices_give_the_emulations_model(mecfl, net, monkeypatch):
    line = f"method=hybrid {MACHINES} cell.devices=2 rounds=3"
    Owners(net, monkeypatch, {"d00": "out=a", "d01": ""})
    real, emulated = mecfl(f"{server_line(net)} {line}"), mecfl(f"run {line} runtime.workers=1")
    assert all(real.model[name].equal(tensor) for name, tensor in emulated.model.items())
    (receipt,) = read_csv(Path("a/receipts.csv"))
    for column in ("upload_bytes", "download_bytes", "sent_bytes", "energy_j"):
        assert receipt[column] == pytest.approx(sum(real.column(column, device="d00")))
