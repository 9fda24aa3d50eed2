import math
import re
from pathlib import Path

import numpy as np
import pytest
from harness import Result, copy_example

from mecfl.client._owner import Owner
from mecfl.common._errors import InputError
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import flat, validate
from mecfl.common._settings.schema import Config
from mecfl.server._setup import Setup

POLICIES = ["paper", "fedavg", "fixed", "optimal"]


@pytest.mark.parametrize("channel", ["static", "rayleigh"])
@pytest.mark.parametrize("policy", POLICIES)
def test_the_accounts_follow_from_devices_csv(mecfl, policy, channel):
    run = mecfl(f"plan policy={policy} channel={channel} rounds=6 stop.epsilon=null train.epochs=2")
    for round_ in run.rounds:
        rows = [r for r in run.devices if r["round"] == round_["round"] and r["status"] == "ok"]
        offloads_s, edge_cycles = [], 0
        for r in rows:
            snr = 0.2 * 10 ** (r["gain_db"] / 10) / (10**-20.4 * 4e6)
            assert r["rate_bps"] == pytest.approx(4e6 * math.log2(1 + snr))
            cycles, hz = r["samples"] * 785 * 6000 * 2, r["gamma"] * r["cpu_hz"]
            upload_s = 8 * 31400 / (r["upload_share"] * r["rate_bps"])
            offload_s = r["sent_bytes"] and 8 * r["sent_bytes"] / (
                r["offload_share"] * r["rate_bps"]
            )
            assert r["time_s"] == pytest.approx((1 - r["delta"]) * cycles / hz + upload_s)
            assert r["energy_j"] == pytest.approx(
                1e-26 * (1 - r["delta"]) * cycles * hz**2 + 0.2 * (upload_s + offload_s)
            )
            assert r["measured_energy_j"] is None
            offloads_s.append(offload_s)
            edge_cycles += r["delta"] * cycles
        slowest_s = max(max(r["train_s"], *offloads_s) + r["upload_s"] for r in rows)
        assert round_["time_s"] == pytest.approx(
            max(slowest_s, max(offloads_s) + edge_cycles / 3.2e9)
        )
        assert sum(r["upload_share"] for r in rows) == pytest.approx(1)
        assert sum(r["offload_share"] for r in rows) <= 1 + 1e-9


def test_paper_overspends_early_then_settles_at_its_equilibrium(mecfl):
    run = mecfl("plan experiment=paper rounds=12 stop.epsilon=null")
    assert run.rounds[1]["worst_budget_use"] > 1.5
    assert run.rounds[-1]["worst_budget_use"] < 1.005
    assert (
        run.rounds[-1]["time_s"]
        < 0.78 * mecfl("plan experiment=paper policy=fedavg").rounds[-1]["time_s"]
    )
    for row in run.devices[-50:]:
        assert row["time_s"] == pytest.approx(
            row["offload_s"] + run.rounds[-1]["edge_train_s"], rel=0.01
        )
    before, after = (run.column("multiplier", round=n) for n in (2, 3))
    use = np.divide(run.column("energy_j", round=2), run.column("budget_j", round=2))
    assert after == pytest.approx(before + 0.05 * np.clip(use - 1, 0, 1))


@pytest.mark.parametrize("budget_j", [0.05, 0.2, 2])
def test_paper_comes_to_keep_small_budgets_too(mecfl, budget_j):
    run = mecfl(f"plan cell.budget_j={budget_j} rounds=30 stop.epsilon=null")
    assert 0 < run.rounds[-1]["worst_budget_use"] < 1.02


def test_a_deadline_that_nobody_meets_is_answered_with_one_that_all_do(mecfl):
    refused = mecfl("plan policy=optimal deadline.seconds=1", status=2)
    seconds = float(re.search(r"no device meets .* take (\S+) s", refused.err)[1])
    line = f"plan policy=optimal deadline.seconds={seconds} rounds=1"
    assert set(mecfl(line).column("status")) == {"ok"}
    run = mecfl(line, "straggle.probability=0.3")
    assert set(run.column("status")) == {"ok", "late"}
    assert run.rounds[0]["time_s"] == run.rounds[0]["deadline_s"] == seconds


def test_optimal_keeps_budgets_and_sends_each_sample_once(mecfl):
    run = mecfl("plan policy=optimal rounds=20 stop.epsilon=null")
    assert all(row["energy_j"] <= row["budget_j"] for row in run.devices)
    assert all(1 <= row["time_s"] / row["lower_bound_s"] < 1.003 for row in run.rounds)
    assert run.rounds[-1]["time_s"] < 0.98 * run.rounds[0]["time_s"]
    assert run.summary["sent_bytes"] == round(run.summary["exposure"] * 12_000) * 785
    assert (
        run.summary["sent_bytes"]
        < 0.15 * mecfl("plan rounds=20 stop.epsilon=null").summary["sent_bytes"]
    )


@pytest.mark.parametrize("reuse", ["true", "false"])
@pytest.mark.parametrize("policy", ["paper", "fixed", "optimal"])
def test_the_cap_holds_under_every_policy(mecfl, policy, reuse):
    run = mecfl(
        f"plan policy={policy} offload.reuse={reuse} offload.max_exposure=0.15 channel=rayleigh"
    )
    assert max(run.column("exposure")) == max(run.column("delta")) == 0.15


@pytest.mark.parametrize("policy", POLICIES)
def test_devices_that_cannot_take_part_say_why_and_stall_nobody(mecfl, policy):
    Path("cell.csv").write_text(
        "name,gain_db,cpu_ghz,budget_j,samples\n"
        "=1+1,-100,1,50,1200\nbroke,-100,1,0,1200\nempty,-100,1,50,0\nfar,-150,1,50,1200\n"
    )
    run = mecfl(f"plan policy={policy} cell.file=cell.csv rounds=3")
    assert run.column("status", round=2) == ["ok", "no_energy", "no_samples", "outage"]
    assert run.column("device")[0] == "'=1+1"
    assert 0 < run.rounds[-1]["time_s"] < 10
    assert "left out: 1 no_energy, 1 no_samples, 1 outage" in run.out
    assert mecfl(f"plan policy={policy} cell.budget_j=0 rounds=3").summary["energy_j"] == 0


def test_signal_logs_are_taken_in_turn_and_start_over(mecfl):
    Path("logs").mkdir()
    Path("logs/a.csv").write_text("Timestamp,RSRP\n1,-90\n1,-91\n2,-\n3,-200\n")
    Path("logs/b.csv").write_text("Timestamp,RSRP\n1,-80\n")
    Path("logs/LICENSE").write_text("not a log")
    run = mecfl("plan channel=trace channel.path=logs cell.devices=3 rounds=6 stop.epsilon=null")
    assert sorted(run.column("gain_db", device="d02")) == pytest.approx([-215.2] * 2 + [-105.2] * 4)
    assert run.column("status", device="d00").count("outage") == 2
    assert run.column("gain_db", device="d01") == pytest.approx([-95.2] * 6)


def test_fading_has_mean_one(mecfl):
    run = mecfl("plan channel=rayleigh cell.gain_db=-100 cell.devices=100 policy=fedavg rounds=20")
    fading = 10 ** (np.array(run.column("gain_db")) / 10 + 10)
    assert (fading.mean(), fading.std()) == pytest.approx((1, 1), abs=0.1)


@pytest.mark.slow
def test_emulated_faults_are_seeded_and_cost_the_deadline(mecfl):
    line = "plan policy=optimal dropout=0.1 straggle.probability=0.1 rounds=40 stop.epsilon=null"
    run = mecfl(line)
    assert run.devices == mecfl(line).devices != mecfl(line, "seed=1").devices
    assert 20 < run.column("status").count("dropped") < 60
    assert 20 < run.column("status").count("late") < 60
    for row in run.rounds:
        assert row["time_s"] == pytest.approx(row["deadline_s"] / (1 if row["left_out"] else 2))


@pytest.mark.slow
def test_sweeps_and_reruns(mecfl):
    sweep = mecfl("plan -m policy=paper,fedavg seed=range(1,3) rounds=2")
    runs = [Result(sweep.folder / str(n)) for n in range(4)]
    assert len({run.summary["time_s"] for run in runs}) == 4
    assert (
        mecfl("plan --config-name config --config-dir", runs[3].folder).devices == runs[3].devices
    )
    assert "lr: 0.1" in mecfl("plan --cfg job train.lr=0.1").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train.lr=-1", "train.lr=-1: must be greater than 0"),
        ("train.lr=nan", "train.lr=nan: must be a finite number"),
        ("rounds=true", "rounds=True: must be a number"),
        ("trian.lr=1", "trian.lr is not a setting; did you mean train.lr?"),
        ("+train.nesterov=1", "train.nesterov is not a setting"),
        ("train.steps=2", "train.steps does not go with the policy paper"),
        ("train.optimizer=adam train.momentum=0.9", "train.momentum goes with"),
        ("compression=quantize compression.bits=1", "compression.bits=1: must be greater"),
        ("aggregation.beta1=0.5", "it goes with aggregation=adam or"),
        ("selection=fedcs selection.deadline_s=1", "the fastest needs"),
        ("selection._target_=os.system", "subclass of mecfl.server.selection.Selection"),
        ("policy=best", "policy=best: must be one of adaptive, central, edge_first, fedavg, fixed"),
        ("policy=fixed policy.gamma=0", "policy.gamma=0: must be greater than or equal to 0.001"),
        ("policy.delta=0.5", "policy.delta is not a setting here; it goes with policy=fixed"),
        ("data.label=kind", "it goes with data=auto or data=csv"),
        ("lr=0.1", "did you mean train.lr?"),
        ("model._target_=a.B model.width=3", "+model.width=VALUE"),
        ("model._target_=torch.nn.Linear +model.args=3", "Give its arguments as +model.NAME"),
        ("-m seed=range(0,3,0)", "seed=range(0,3,0): "),
        ("cell.file=~nobody-here/cell.csv", "cell.csv: No such file"),
        (
            "cell.devices=1000000000",
            "cell.devices=1000000000: must be less than or equal to 100000",
        ),
        ("cell.cpu_ghz=[2,1]", "must be a number, or [low, high]"),
        ("cell.file=nowhere.csv", "nowhere.csv: No such file"),
        ("channel=trace", "needs channel.path"),
        ("data.path=mine.csv", "add experiment=own"),
        (f"data=csv data.path={__file__} data.encoding=hex", "data.encoding=hex: must be"),
        ("seed=1,2", "need -m"),
        ("-m seed=0,-1", "seed=-1: must be greater than or equal to 0"),
        ("rounds", "write a setting as key=value"),
        ("policy._target_=os.system", "must be a subclass"),
        ("model=mlp model.hidden=0", "model.hidden=0"),
        ("model._target_=no.Such", "model._target_=no.Such: No module named 'no'"),
        ("model=torchvision model.arch=fcn_resnet50", "model.arch=fcn_resnet50: must be one of"),
        ("edge.torch_device=cuda:99", "edge.torch_device=cuda:99: torch has no such device"),
        ("resume=nowhere", "there is no run to continue"),
    ],
)
def test_a_wrong_setting_gets_one_line_and_leaves_nothing(mecfl, line, message):
    run = mecfl(f"run {line}", status=2)
    assert message in run.err
    assert run.err.count("\n") == 1
    assert not run.folder.exists()


@pytest.mark.parametrize("name", ["my runs (é) #1", "it's", "0.10", "2026_01", "a=b"])
def test_paths_stay_text(mecfl, name):
    assert mecfl("plan rounds=1", f"out={name}").summary["rounds"] == 1


def test_the_documented_policy_runs(mecfl):
    copy_example("policy")
    run = mecfl("run --config-dir conf policy=weakest_first policy.delta=0.4 rounds=2")
    weakest = np.argsort(run.column("budget_j", round=1))[:3]
    assert run.column("delta", round=1) == [0.4 * (index in weakest) for index in range(10)]


@pytest.mark.slow
def test_no_number_takes_a_flag():
    """`offload.max_exposure=true` must not come to mean 100%."""
    checks = {
        "mecfl": lambda s: Setup.of(validate(Config, s)),
        "device": lambda s: validate(Owner, s),
    }
    for name, check in checks.items():
        settings = dict(flat(compose([], name)))
        numbers = [key for key, value in settings.items() if type(value) in (int, float)]
        open_ended = ["offload.max_exposure", "budget_j", "reserve", "cost.model_bytes"]
        for key in numbers + [key for key in open_ended if key in settings]:
            with pytest.raises(InputError, match="must be a number"):
                check(compose([f"{key}=true"], name))


def test_rounds_that_wait_out_a_deadline_are_not_convergence(mecfl):
    run = mecfl("plan deadline.seconds=60 dropout=0.2")
    assert [row["time_s"] for row in run.rounds[2:4]] == [60, 60]
    assert len(run.rounds) > 4


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "% of its budget; policy=optimal keeps every budget"),
        ("cell.budget_j=0", "No device took part"),
        ("cell=listed cell.budget_j=5", "so cell.budget_j is not used"),
        ("model=cnn", "a plan reads no data or model"),
    ],
)
def test_a_surprising_result_is_explained(mecfl, line, said):
    run, plain = mecfl(f"plan rounds=3 {line}"), mecfl("plan rounds=3 policy=optimal")
    assert said in run.out + run.err
    assert said not in plain.out + plain.err


def test_small_figures_keep_their_digits(mecfl):
    run = mecfl("plan rounds=1 cost.sample_bytes=1 cost.model_bytes=8 cell.samples=9")
    assert f"{run.rounds[0]['time_s']:.3g} s, {run.rounds[0]['energy_j']:.3g} of" in run.out


def test_a_policy_cannot_give_out_more_band_than_there_is(mecfl):
    Path("greedy.py").write_text(
        "from mecfl.server.policies import Policy, Terms\n"
        "class Greedy(Policy):\n    def terms(self, cell, history): return Terms(0.0, 0.5)\n"
    )
    assert "Greedy: upload_share must" in mecfl("plan policy._target_=greedy.Greedy", status=1).err
