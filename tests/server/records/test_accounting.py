import json
import math
from pathlib import Path

import numpy as np
import pytest
import yaml
from harness import ROOT

from mecfl.common._protocol import messages
from mecfl.testbed._runtimes.inprocess import InProcessGrid

CELL = """\
name,gain_db,cpu_ghz,budget_j,samples,cycles_per_byte,capacitance,tx_power_w,battery_j,profile
laptop,-95,2,90,300,3000,5e-27,0.5,,
phone,-110,1.5,40,200,,,,100,
pi,-105,,30,100,,,,,boards/pi.json
"""
COSTS = (
    "cost.work_follows_model=true cost.latency_s=0.05 cost.downlink=true edge.power_w=80 "
    "cell.file=cell.csv stop.epsilon=null rounds=5"
)


@pytest.fixture(autouse=True)
def cell():
    Path("boards").mkdir()
    Path("boards/pi.json").write_bytes((ROOT / "tests/formats/1/profile.json").read_bytes())
    Path("cell.csv").write_text(CELL)


@pytest.mark.parametrize(
    "line",
    [
        "policy=paper train.epochs=2",
        "policy=optimal channel=rayleigh compression=quantize",
        "policy=fixed train.steps=4 compression=top_k selection=random selection.count=2",
        "policy=least_energy policy.deadline_s=20",
    ],
)
def test_every_time_and_energy_follows_from_the_documented_formulas(mecfl, monkeypatch, line):
    travelled, deliver = [], InProcessGrid._deliver

    def weigh(*arguments):
        reply = deliver(*arguments)
        if update := messages.raw_in(reply.content).get("weights"):
            travelled.append(len(update))
        return reply

    monkeypatch.setattr(InProcessGrid, "_deliver", weigh)
    run = mecfl(f"run model=mlp model.hidden=64 {COSTS} {line}")
    config = yaml.safe_load((run.folder / "config.yaml").read_text())
    work, model_bytes = config["cost"]["model_work"], 4 * (785 * 64 + 650)
    assert work == pytest.approx(6.52, abs=0.01)
    pi = json.loads(Path("boards/pi.json").read_text())
    constants = {
        "laptop": (3000 * work, 5e-27, 0.5, 2e9),
        "phone": (6000 * work, 1e-26, 0.2, 1.5e9),
        "pi": (pi["cycles_per_byte"], pi["capacitance"], pi["tx_power_w"], pi["cpu_hz"]),
    }
    battery_j, train = 100, config["train"]
    assert travelled == run.column("upload_bytes", status="ok")
    for round_ in run.rounds:
        rows = [r for r in run.devices if r["round"] == round_["round"] and r["status"] == "ok"]
        for r in rows:
            tau, psi, power_w, cpu_hz = constants[r["device"]]
            kept = round((1 - r["delta"]) * r["samples"])
            assert r["processed"] == (4 * 32 if train["steps"] else kept * train["epochs"])
            rate_bps = 4e6 * math.log2(1 + power_w * 10 ** (r["gain_db"] / 10) / (10**-20.4 * 4e6))
            cycles, hz = r["processed"] * 785 * tau, r["gamma"] * cpu_hz
            upload_s = 8 * r["upload_bytes"] / (r["upload_share"] * rate_bps)
            offload_s = r["sent_bytes"] and 8 * r["sent_bytes"] / (r["offload_share"] * rate_bps)
            energy_j = psi * cycles * hz**2 + power_w * (upload_s + offload_s)
            expected = cycles / hz, upload_s, offload_s, cycles / hz + upload_s, energy_j
            names = "train_s", "upload_s", "offload_s", "time_s", "energy_j"
            assert [r[name] for name in names] == pytest.approx(expected)
            if r["device"] == "phone":
                battery_j -= energy_j
                assert r["battery_j"] == pytest.approx(battery_j, abs=1e-6)
        given = [r for r in run.devices if r["round"] == round_["round"] and r["upload_share"]]
        download_s = 8 * model_bytes / min(r["rate_bps"] for r in given)
        edge_processed = sum(round(r["delta"] * r["samples"]) for r in rows) * train["epochs"]
        edge_s = edge_processed * 785 * 6000 * work / 3.2e9
        window_s = max(r["offload_s"] for r in rows)
        slowest_s = max(max(r["train_s"], window_s) + r["upload_s"] for r in rows)
        expected = {
            "download_s": download_s,
            "edge_processed": edge_processed,
            "edge_train_s": edge_s,
            "edge_energy_j": 80 * edge_s,
            "time_s": 0.05 + download_s + max(slowest_s, window_s + edge_s),
            "energy_j": sum(r["energy_j"] for r in rows),
            "upload_bytes": sum(r["upload_bytes"] for r in rows),
        }
        assert {key: round_[key] for key in expected} == pytest.approx(expected)
        assert (round_["lower_bound_s"] or 0) <= round_["time_s"]
    for key in ("time_s", "energy_j", "edge_energy_j", "upload_bytes"):
        assert run.summary[key] == pytest.approx(sum(row[key] for row in run.rounds))
    planned = mecfl("plan --config-name config --config-dir", run.folder)
    assert planned.devices == run.devices


def test_work_that_is_not_scaled_is_said_in_one_line(mecfl):
    line = "run rounds=1 cell.devices=1 cell.samples=50"
    assert mecfl(line, "model=mlp").err.count("cost.work_follows_model=true") == 1
    assert mecfl(line).err == ""
    assert "cost.model_work" in mecfl("plan rounds=1 cost.work_follows_model=true").err


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["paper", "fixed", "fedavg", "optimal"])
def test_a_run_ends_normally_when_all_batteries_are_empty(mecfl, policy):
    line = f"run policy={policy} cell.devices=3 cell.battery_j=[60,200] stop.epsilon=null"
    run = mecfl(line, "report=true")
    assert run.summary["stop_reason"] == "batteries"
    assert "no device is left" in run.out
    assert run.column("status")[-3:] == ["empty_battery"] * 3
    assert max(run.column("battery_j")[-3:]) < 0.01
    assert "Batteries that ran out" in (run.folder / "report.html").read_text()
    mecfl("run rounds=20", f"resume={mecfl(line, 'rounds=2').folder}").assert_same_as(run)


def test_a_run_ends_when_the_selection_takes_none_of_those_with_energy_left(mecfl):
    line = "plan selection=fedcs selection.deadline_s=30 cell.battery_j=[20,200] stop.epsilon=null"
    run = mecfl(line, "rounds=200")
    assert run.summary["stop_reason"] == "batteries"
    assert [row["devices"] > 0 for row in run.rounds[-6:]] == [True] + [False] * 5


def test_one_profile_serves_a_whole_cell(mecfl):
    run = mecfl("plan cell.profile=boards/pi.json cell.devices=500 rounds=1")
    assert set(run.column("cycles_per_byte")) == {
        json.loads(Path("boards/pi.json").read_text())["cycles_per_byte"]
    }


def test_a_run_stops_on_accuracy_that_holds_or_on_time(mecfl):
    line = "run policy=fedavg cell.devices=2 stop.epsilon=null"
    run = mecfl(line, "stop.accuracy=0.85")
    reached = [row["accuracy"] >= 0.85 for row in run.rounds]
    assert (run.summary["stop_reason"], reached[-4:]) == ("accuracy", [False, True, True, True])
    times_s = np.cumsum([row["time_s"] for row in mecfl(line, "stop.time_s=15").rounds])
    assert times_s[-2] < 15 <= times_s[-1]


def test_centring_subtracts_each_pixels_mean(mecfl):
    run = mecfl("run experiment=benchmark data=digits cell.devices=2 rounds=1")
    with np.load(ROOT / "common/_data/digits.npz") as digits:
        mean = digits["x_test"].mean(0).ravel()
    assert json.loads((run.folder / "model.json").read_text())["mean"] == pytest.approx(
        mean, abs=0.01
    )


OWN_POLICY = """
from mecfl.server.policies import EdgeTerms, Policy, Terms

class Hasty(Policy):
    def terms(self, cell, history):
        edge = EdgeTerms(50) if history.round == 2 else None
        return Terms(1 / len(cell), 1 / len(cell), deadline_s=1.0, least_delta=0.5, edge=edge)
"""
POLICIES = [
    "policy=paper",
    "policy=fixed",
    "policy=fedavg",
    "policy=optimal",
    "policy=least_energy policy.deadline_s=25",
    "policy=hybrid",
    "policy=central",
    "policy._target_=hasty.Hasty offload.reuse=true",
]


def crowded_plan(mecfl, policy, seed, *more):
    """Three rounds in which both kinds of transfer take seconds, and the edge is fast."""
    Path("hasty.py").write_text(OWN_POLICY)
    draw = np.random.default_rng(seed)
    return mecfl(
        f"plan {policy} seed={seed} rounds=3 stop.epsilon=null cell.devices=4 edge.cpu_hz=3e10",
        f"cell.bandwidth_hz={draw.uniform(2e5, 5e5)}",
        f"cost.model_bytes={draw.integers(1e5, 3e5)}",
        f"offload.max_exposure={draw.choice([0.3, 1])}",
        *more,
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("policy", POLICIES)
def test_the_airtimes_of_a_round_fit_in_it(mecfl, policy, seed):
    faults = ["channel=rayleigh", "straggle.probability=0.3", "deadline.slack=1"] * (seed % 2)
    run = crowded_plan(mecfl, policy, seed, *faults)
    for round_ in run.rounds:
        rows = [r for r in run.devices if r["round"] == round_["round"] and r["gamma"]]
        on_time = [r for r in rows if r["status"] == "ok"]
        airtime_s = sum(8 * r["sent_bytes"] / r["rate_bps"] for r in rows)
        airtime_s += sum(8 * r["upload_bytes"] / r["rate_bps"] for r in on_time)
        window_s = max(r["offload_s"] for r in rows)
        one_after_another_s = window_s + max((r["upload_s"] for r in on_time), default=0)
        assert airtime_s <= one_after_another_s * (1 + 1e-9)
        assert one_after_another_s <= round_["time_s"] * (1 + 1e-9)
        assert one_after_another_s <= round_["deadline_s"] * (1 + 1e-9)
    assert run.summary["sent_bytes"] + run.summary["upload_bytes"] > 0


@pytest.mark.parametrize("policy", [p for p in POLICIES if "least_energy" not in p])
def test_no_emulated_round_outlasts_deadline_seconds(mecfl, policy):
    """Some device meets the deadline in round 1, and fading makes later rounds longer."""
    free = crowded_plan(mecfl, policy, 3, "channel=rayleigh", "rounds=4")
    deadline_s = free.rounds[0]["time_s"] * (
        0.8 if policy in ("policy=paper", "policy=central") else 1.001
    )
    run = crowded_plan(
        mecfl, policy, 3, "channel=rayleigh", "rounds=4", f"deadline.seconds={deadline_s}"
    )
    assert max(row["time_s"] for row in free.rounds) > deadline_s
    for round_ in run.rounds:
        rows = [r for r in run.devices if r["round"] == round_["round"] and r["gamma"]]
        window_s = max(r["offload_s"] for r in rows)
        is_late = [max(r["train_s"], window_s) + r["upload_s"] > deadline_s for r in rows]
        assert [r["status"] == "late" for r in rows] == is_late
        assert round_["time_s"] <= round_["deadline_s"] == deadline_s
        assert (round_["time_s"] == deadline_s) == any(is_late)


def test_a_run_keeps_deadline_seconds_as_a_plan_does(mecfl):
    run = mecfl("run cell.devices=4 cell.samples=200 rounds=3 deadline.seconds=0.7")
    assert set(run.column("status")) == {"ok", "late"}
    assert max(row["time_s"] for row in run.rounds) == 0.7
    assert "devices then offload less" in run.err
    assert mecfl("plan --config-name config --config-dir", run.folder).devices == run.devices


@pytest.mark.parametrize("seed", range(28))
def test_any_combination_keeps_batteries_caps_and_promised_budgets(mecfl, seed):
    draw = np.random.default_rng(seed)
    groups = {
        "policy": [
            "paper",
            "fixed",
            "fedavg",
            "optimal",
            "least_energy policy.deadline_s=40",
            "hybrid",
            "central policy.samples=100",
        ],
        "selection": ["all", "fedcs selection.deadline_s=20"]
        + [
            f"{name} selection.count=3"
            for name in ("random", "round_robin", "best_channel", "oort")
        ],
        "aggregation": ["mean", "momentum", "adam aggregation.ema=0.5", "yogi"],
        "compression": ["none", "quantize", "top_k"],
        "channel": ["static", "rayleigh"],
        "train.steps": ["null", "null", "2"],
        "train.optimizer": [
            "sgd",
            "sgd train.momentum=0.5 train.prox_mu=0.1",
            "adam train.lr=0.01",
        ],
        "offload.max_exposure": ["0", "0.2", "0.6"],
        "offload.reuse": ["true", "false"],
        "cell.battery_j": ["[0.02,0.1]", "[0.5,6]", "[5,40]"],
        "cell.budget_j": ["[0.02,0.2]", "[1,5]"],
        "cost.downlink": ["false", "true cost.latency_s=0.1"],
        "dropout": ["0", "0.2 straggle.probability=0.2"],
    }
    chosen = {group: str(draw.choice(choices)) for group, choices in groups.items()}
    chosen["policy"] = groups["policy"][seed % 7]  # so that few seeds cover all
    if chosen["policy"] == "paper":
        chosen["train.steps"] = "null"
    if chosen["policy"].startswith(("hybrid", "central")):
        chosen["offload.reuse"] = "true"
    if chosen["policy"].startswith("central") and chosen["offload.max_exposure"] == "0":
        chosen["offload.max_exposure"] = "0.4"
    line = " ".join(f"{group}={choice}" for group, choice in chosen.items())
    run = mecfl(f"run cell.devices=5 cell.samples=100 rounds=6 seed={seed} {line}")
    assert run.summary["energy_j"] > 0
    left_j = {}
    for row in run.devices:
        spent_j = row["energy_j"] or 0
        before_j = left_j.get(row["device"], row["battery_j"] + spent_j)
        assert spent_j <= before_j
        assert row["battery_j"] == pytest.approx(before_j - spent_j, abs=1e-12)
        left_j[row["device"]] = row["battery_j"]
        assert row["exposure"] <= float(chosen["offload.max_exposure"])
        if chosen["policy"] not in ("paper", "fixed"):
            assert spent_j <= row["budget_j"] * (1 + 1e-12)
