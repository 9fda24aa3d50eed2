"""A wrapped app learns what it did before, and is charged the work that it does."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from fake_sysfs import SYS, files
from flower_apps import (
    BOARDS,
    assert_equal_arrays,
    client,
    part,
    priced,
    scores,
    start,
    train,
)
from flwr.app import Array, ArrayRecord, MetricRecord
from flwr.clientapp.mod import fixedclipping_mod
from flwr.serverapp import strategy as stock
from harness import ROOT
from local_grid import FIRST_ID, LocalGrid

from mecfl import EnergyAware, InputError, energy_mod, load
from mecfl.client._wrapped import mod


class Halving(stock.FedAvg):
    """A user's own, with a `start` that takes one more argument."""

    def start(self, *arguments, factor=0.5, **keywords):
        self.factor = factor
        return super().start(*arguments, **keywords)

    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        halved = {name: Array(self.factor * array.numpy()) for name, array in arrays.items()}
        return ArrayRecord(halved), metrics


STRATEGIES = {
    "fedavg": lambda: stock.FedAvg(fraction_train=0.5),
    "fedadam": stock.FedAdam,
    "fedmedian": stock.FedMedian,
    "fedprox": lambda: stock.FedProx(proximal_mu=0.1),
    "private": lambda: stock.DifferentialPrivacyClientSideFixedClipping(stock.FedAvg(), 0.1, 1, 4),
    "own": Halving,
}


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_wrapped_strategy_learns_exactly_what_it_did_before(name):
    mods = [fixedclipping_mod] * (name == "private")
    plain = start(STRATEGIES[name](), LocalGrid(client(mods=mods), 4), 3)
    grid, threads = LocalGrid(client(mods=[energy_mod, *mods]), 4), torch.get_num_threads()
    run = priced(f"{BOARDS} channel=static", grid, strategy=STRATEGIES[name](), rounds=3)
    assert_equal_arrays(run.result.arrays, plain.arrays)
    assert run.result.evaluate_metrics_clientapp == plain.evaluate_metrics_clientapp
    assert torch.get_num_threads() == threads
    for row, metrics in zip(run.rounds, run.result.train_metrics_clientapp.values(), strict=True):
        assert (metrics["time_s"], metrics["total_j"]) == (row["time_s"], row["total_j"])
        assert row["total_j"] > row["train_j"] > 0


def test_no_default_setting_changes_what_is_learnt():
    """The paper's constants and budgets would let no device finish these thirty epochs."""

    def long(arrays, data):
        return train(arrays, data, batch_size=400, epochs=30)

    plain = start(stock.FedAvg(fraction_evaluate=0), LocalGrid(client(learn=long, mods=[]), 2))
    run = priced("", LocalGrid(client(learn=long), 2))
    assert_equal_arrays(run.result.arrays, plain.arrays)
    assert set(run.column("gamma")) == {1}


@pytest.mark.parametrize("cell", [BOARDS, "cell.budget_j=20"])
def test_a_round_costs_what_it_does_in_mecfls_own_run(mecfl, cell):
    own = mecfl(
        f"run policy=fedavg model._target_=flower_apps.network {cell} cell.devices=3 rounds=1 "
        "cell.samples=200 train.batch_size=20 train.loss=cross_entropy"
    )
    run = priced(cell, LocalGrid(client(samples=200), 3))
    for key in ("time_s", "energy_j", "total_j"):
        assert run.rounds[-1][key] == pytest.approx(own.rounds[0][key], rel=0.1), key


def test_a_hand_calculation_confirms_a_round():
    """A board on which only products and batches take time, and two nodes that share a link."""
    board = json.loads((ROOT / "common/_machines/processors/pi4.json").read_text())
    board["rates"] = dict.fromkeys(board["rates"], 1e15) | {"matrix": 1e7}
    Path("board.json").write_text(json.dumps(board))
    run = priced("cell.hardware=board.json cell.link=wifi", LocalGrid(client(), 2))
    row = run.devices[-1]
    products = 40 * 2 * 2 * 784 * 10  # samples, forward and back, multiply and add
    train_s = products / 1e7 + 2 * 0.004
    assert row["train_s"] == pytest.approx(train_s, rel=1e-6)
    assert row["train_j"] == pytest.approx(2.4 * train_s, rel=1e-6)
    assert 4 * 7850 < row["upload_bytes"] < 4 * 7850 + 700  # names and shapes travel too
    upload_s = 8 * row["upload_bytes"] / (row["rate_bps"] / 2)
    assert row["upload_s"] == pytest.approx(upload_s)
    assert row["send_j"] == pytest.approx(row["tx_power_w"] * upload_s)
    last = run.rounds[-1]
    assert last["time_s"] == pytest.approx(
        last["latency_s"] + last["download_s"] + train_s + upload_s, rel=1e-6
    )
    assert row["idle_j"] == pytest.approx(2.0 * last["time_s"])


def test_work_that_changes_is_charged_in_that_very_round():
    epochs = []
    app = client(
        before=lambda _, round_: epochs.append(1 if round_ < 3 else 4),
        learn=lambda arrays, data: train(arrays, data, epochs=epochs[-1]),
    )
    run = priced("", LocalGrid(app, 2), rounds=4)
    times = np.array(run.column("train_s", device="d00"))
    assert times / times[0] == pytest.approx([1, 1, 4, 4], rel=0.01)
    notes = [note and note.split()[3] for note in run.column("note", device="d00")]
    assert notes == ["counted", None, "scaled", "counted"]


def test_an_evaluation_is_charged_and_scores_come_from_the_best_source():
    plain, tested = priced(BOARDS), priced(BOARDS, strategy=stock.FedAvg())
    assert min(tested.column("test_j")) > 0
    assert tested.rounds[0]["time_s"] > plain.rounds[0]["time_s"]
    assert plain.summary["accuracy"] is None
    assert tested.summary["accuracy"] == tested.result.evaluate_metrics_clientapp[2]["accuracy"]
    both = priced(strategy=stock.FedAvg(), evaluate_fn=lambda _, a: scores(a, part(9, 100)))
    assert both.summary["accuracy"] == both.result.evaluate_metrics_serverapp[2]["accuracy"]


@pytest.mark.parametrize(
    ("app", "cause"),
    [(client(learn=lambda arrays, _: arrays), "not done with torch"), (client(mods=[]), "lacks")],
)
def test_work_that_cannot_be_counted_is_unknown_and_never_0(app, cause):
    run = priced(BOARDS, LocalGrid(app, 2))
    assert {*run.column("train_s"), *run.column("train_j"), run.summary["train_j"]} == {None}
    assert min(run.column("send_j")) > 0
    assert cause in run.summary["warnings"][0]


def test_an_evaluation_that_cannot_be_counted_is_not_called_training(monkeypatch):
    monkeypatch.setattr("flower_apps.scores", lambda *_: MetricRecord({"num-examples": 30}))
    run = priced(BOARDS, strategy=stock.FedAvg())
    (warning,) = run.summary["warnings"]
    assert warning.startswith("The evaluation of") and run.summary["train_j"] > 0


@pytest.mark.slow
def test_a_full_folder_that_cannot_be_resumed_gets_no_such_advice(mecfl):
    mecfl("plan rounds=1 report=false out=plan")
    for folder in (priced().folder, "plan"):
        assert mecfl(f"run out={folder}", status=2).err.endswith("name a new folder\n")


def test_a_meter_stands_beside_the_model(monkeypatch):
    files("class/hwmon/hwmon0", name="ina226", power1_input=5_000_000)
    monkeypatch.setattr(mod, "SYSFS", SYS)
    board = json.loads((ROOT / "common/_machines/processors/pi4.json").read_text())
    Path("board.json").write_text(json.dumps(board | {"meter": "ina"}))
    grid = LocalGrid(client(before=lambda *_: time.sleep(0.2)), 2)
    grid.contexts[FIRST_ID].node_config["mecfl-profile"] = str(Path("board.json").absolute())
    metered, plain = priced(BOARDS, grid, rounds=1).devices
    assert min(metered["measured_time_s"], plain["measured_time_s"]) > 0.2
    above_idle_w = 5 - board["idle_w"]
    assert metered["measured_energy_j"] == pytest.approx(above_idle_w * metered["measured_time_s"])
    assert plain["measured_energy_j"] is None
    assert metered["train_j"] == plain["train_j"]


@pytest.mark.parametrize(
    "setting",
    ["train.lr=0.1", "rounds=3", "method=hybrid", "model=cnn", "compression=quantize", "resume=a"],
)
def test_a_setting_that_cannot_apply_is_refused_by_name(setting):
    with pytest.raises(InputError, match=f"{setting.partition('=')[0]} does not apply"):
        EnergyAware(stock.FedAvg(), [setting])


@pytest.mark.slow
def test_its_folder_is_an_ordinary_one(mecfl):
    one = priced(f"{BOARDS} report=true", strategy=stock.FedAvg())
    other = priced("", LocalGrid(client(mods=[]), 2), strategy=stock.FedAdam())
    assert "FedAvg in a Flower app" in (one.folder / "report.html").read_text()
    mecfl(f"report {other.folder}")
    assert "is unknown" in (other.folder / "report.html").read_text()
    mecfl(f"report {one.folder} {other.folder} out=both.html")
    assert "FedAdam" in Path("both.html").read_text()
    assert len(load(one.folder).devices) == 6
    with pytest.raises(InputError, match="Flower app"):
        load(one.folder).model()
    for line in (f"run resume={one.folder}", f"export {one.folder}"):
        assert "Flower app" in mecfl(line, status=2).err


@pytest.mark.slow
def test_the_wrapper_and_the_mod_load_no_reader_no_command_and_no_torch():
    code = "import sys, mecfl; mecfl.EnergyAware, mecfl.energy_mod; print(*sys.modules)"
    found = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = ("._data.readers", "._commands", "._flower.messages", "torch", "pandas")
    assert not [name for name in found if any(part in name for part in heavy)]
