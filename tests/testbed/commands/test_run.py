import re
import resource
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import yaml
from harness import ROOT, STATEFUL, Result, until, write_documented_files, write_flowers

from mecfl.common._learning.training import Learner
from mecfl.server._edge.intake import Intake
from mecfl.testbed._runtimes.inprocess import InProcessGrid
from mecfl.testbed._runtimes.workers import Worker

FAULTS = "channel=rayleigh dropout=0.1 straggle.probability=0.1 cell.devices=4 stop.epsilon=null"


def test_the_demo_learns_and_leaves_a_whole_folder(mecfl):
    run = mecfl("run rounds=6")
    assert run.summary["accuracy"] == run.rounds[-1]["accuracy"] > 0.88
    assert (run.summary["format"], run.summary["stop_reason"]) == (4, "rounds")
    assert {name: tuple(t.shape) for name, t in run.model.items()} == {
        "weight": (10, 784),
        "bias": (10,),
    }
    cost = yaml.safe_load((run.folder / "config.yaml").read_text())["cost"]
    assert (cost["sample_bytes"], cost["model_bytes"]) == (785, 31_400)
    assert run.out.count("accuracy") == 6
    assert str(run.folder) in run.out


def test_the_stopping_rule_needs_both_loss_and_time(mecfl):
    run = mecfl("run policy=fedavg stop.epsilon=0.03 cell.devices=3")
    changes = np.abs(np.diff([row["loss"] for row in run.rounds]))
    assert run.summary["stop_reason"] == "converged"
    assert changes[-1] <= 0.03 < changes[:-1].min()


@pytest.mark.parametrize("policy", ["paper", "optimal", "fixed offload.max_exposure=0.3"])
def test_a_run_makes_the_decisions_of_its_plan(mecfl, policy):
    settings = f"policy={policy} rounds=5 {FAULTS}"
    assert mecfl(f"run {settings}").devices == mecfl(f"plan {settings}").devices


def test_samples_travel_only_over_the_side_channel(mecfl, monkeypatch):
    sizes, collected = [], []
    deliver, collect = InProcessGrid._deliver, Intake.collect

    def weigh(*args):
        reply = deliver(*args)
        sizes.append(sum(record.count_bytes() for record in reply.content.values()))
        return reply

    monkeypatch.setattr(InProcessGrid, "_deliver", weigh)
    monkeypatch.setattr(
        Intake, "collect", lambda *a: collected.append(collect(*a)) or collected[-1]
    )
    run = mecfl("run policy=fixed policy.delta=0.5 cell.devices=2 rounds=1")
    assert max(sizes) < 31_400 + 2 * 785
    assert (collected[0]["x"].dtype, len(collected[0]), run.rounds[0]["edge_samples"]) == (
        np.uint8,
        1200,
        1200,
    )


def test_the_edge_trains_while_the_devices_do(mecfl, monkeypatch):
    both, fit = threading.Barrier(2, timeout=60), Learner.fit
    monkeypatch.setattr(Learner, "fit", lambda *a, **k: (both.wait(), fit(*a, **k))[1])
    assert mecfl("run cell.devices=1 rounds=1").rounds[0]["edge_samples"] > 0


@pytest.mark.slow
def test_the_number_of_workers_changes_nothing(mecfl, monkeypatch):
    served, call, start = [], Worker.receive, Worker.__init__
    monkeypatch.setattr(
        Worker, "__init__", lambda w, module: (start(w, module), until(lambda: w.is_ready), None)[2]
    )
    monkeypatch.setattr(Worker, "receive", lambda *args: served.append(call(*args)) or served[-1])
    line = "run rounds=4 offload.max_exposure=0.6"
    mecfl(line, "runtime.workers=3").assert_same_as(mecfl(line, "runtime.workers=1"))
    assert len(served) > 4
    assert all(served)
    assert psutil.Process().children() == []


def test_the_number_of_cores_changes_nothing(spawn):
    """The edge trains in a thread of its own, here on too few samples for torch to set it up."""
    line = (
        "run cell.devices=1 cell.samples=200 rounds=8 stop.epsilon=null policy=fixed report=false"
    )
    threads = {n: {"MKL_NUM_THREADS": n, "OPENBLAS_NUM_THREADS": n} for n in "12"}
    for process in [spawn(line, f"out={n}", env=env) for n, env in threads.items()]:
        process.ends()
    Result(Path("1")).assert_same_as(Result(Path("2")))


@pytest.mark.parametrize(
    ("more", "status"),
    [("", 0), ("aggregation=momentum aggregation.lr=1000 train.loss=cross_entropy", 1)],
)
def test_testing_during_the_next_round_changes_nothing(mecfl, more, status):
    """A stopping rule that never applies makes each round wait for its test."""
    line = f"run cell.devices=2 cell.samples=200 rounds=6 stop.epsilon=null {more}"
    ahead, waiting = (mecfl(line, *rule, status=status) for rule in ([], ["stop.time_s=1e9"]))
    assert ahead.summary["stop_reason"] == waiting.summary["stop_reason"]
    assert ahead.rounds
    ahead.assert_same_as(waiting)


@pytest.mark.slow
def test_pacing_changes_the_wall_time_and_nothing_else(mecfl):
    line = "run cell.devices=3 rounds=2 cell.samples=200"
    paced = mecfl(line, "pace=true")
    paced.assert_same_as(mecfl(line))
    assert all(row["wall_s"] >= row["time_s"] for row in paced.rounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", ["paper", "optimal", f"hybrid {STATEFUL}"], ids=["paper", "optimal", "stateful"]
)
def test_a_run_killed_again_and_again_ends_like_an_unbroken_one(mecfl, policy):
    """Forks kill themselves at a seeded file operation, so the kills fall inside the saves."""
    settings = f"policy={policy} rounds=12 report=false {FAULTS}"
    script = Path(__file__).with_name("kill_and_resume.py")
    killer = subprocess.run(
        [sys.executable, script, *settings.split()], capture_output=True, text=True
    )
    assert killer.returncode == 0, killer.stderr
    assert int(killer.stdout.split()[-1]) >= 20
    Result(Path("killed")).assert_same_as(mecfl(f"run {settings}"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_valid_folder_that_only_one_run_can_use(mecfl, spawn, number):
    process = spawn("run rounds=100000 stop.epsilon=null cell.devices=2 out=long", forked=True)
    process.says("accuracy", times=2)
    assert "in use by a run" in mecfl("run resume=long", status=2).err
    assert "continue it with resume=" in mecfl("run out=long", status=2).err
    assert mecfl("compare out=long", status=2).err.endswith("is not empty; name a new folder\n")
    process.send_signal(number)
    assert f"To go on: mecfl run resume={Path.cwd() / 'long'}" in process.ends(130)
    run = Result(Path("long"))
    assert run.summary["stop_reason"] == "interrupted"
    assert run.summary["rounds"] == len(run.rounds) == len(run.devices) / 2
    rounds = f"rounds={len(run.rounds) + 1}"
    mecfl("run resume=long", rounds).assert_same_as(
        mecfl("run stop.epsilon=null cell.devices=2", rounds)
    )


def test_a_resumed_run_keeps_its_settings(mecfl):
    Path("cell.csv").write_text("name,gain_db,cpu_ghz,budget_j\na,-100,1,50\n")
    line = "run experiment=demo cell.file=cell.csv policy=fixed policy.delta=0.1"
    mecfl(line, "rounds=1", "out=a")
    assert len(mecfl(line, "rounds=2", "resume=a").rounds) == 2
    for change in ("seed=1", "policy=paper", "train.lr=1", "experiment=paper", "method=fedadam"):
        assert "was started otherwise" in mecfl("run resume=a", change, status=2).err


@pytest.mark.parametrize("changed", ["cell.csv", "log.csv", "labels", "features"])
def test_a_run_does_not_go_on_with_other_inputs_and_is_left_as_it_was(mecfl, changed):
    def write(changed=None):
        cpu_ghz, rsrp = 1 + (changed == "cell.csv"), -90 - (changed == "log.csv")
        Path("cell.csv").write_text(f"name,gain_db,cpu_ghz,budget_j\na,-100,{cpu_ghz},50\n")
        Path("log.csv").write_text(f"Timestamp,RSRP\n1,{rsrp}\n")
        x, y = np.ones((40, 2, 2), np.uint8), np.arange(40) % 2
        other_x, other_y = x + (changed == "features"), y ^ (changed == "labels")
        np.savez("data.npz", x_train=other_x, y_train=other_y, x_test=x, y_test=y)

    write()
    inputs = "cell.file=cell.csv channel=trace channel.path=log.csv data=npz data.path=data.npz"
    summary = mecfl(f"run {inputs} rounds=1 out=a").summary
    write(changed)
    refused = mecfl("run resume=a rounds=2", status=2)
    assert "has changed since" in refused.err
    assert refused.summary == summary
    write()
    assert len(mecfl("run resume=a rounds=2").rounds) == 2


def test_a_run_says_what_it_makes_of_the_users_data(mecfl):
    line = "run data=csv data.path=a.csv data.label=kind rounds=1 cell.devices=2"
    write_flowers("a.csv", 100, seed=0)
    clean = mecfl(line)
    assert ("Data: 80 training and 20 test samples, in 3 classes" in clean.out, clean.err) == (
        True,
        "",
    )
    assert "60 of 80 training samples (cell.samples limits" in mecfl(line, "cell.samples=30").out

    text = Path("a.csv").read_text().replace("mass", "Plant ID")
    Path("a.csv").write_text(
        text.replace("rose", "Rose", 3).replace("lily", "?", 3) + "1,2,3,Total"
    )
    notes = mecfl(line).err
    for note in (
        "two samples: 'Total'",
        "case: 'Rose', 'rose'",
        "label: '?'",
        "'Plant ID' looks like an id",
    ):
        assert note in notes
    write_flowers("a.csv", 100, seed=0, classes=["rose"])
    assert "has only the class 'rose'" in mecfl(line, status=2).err


@pytest.mark.parametrize("name", ["mlp", "cnn"])
def test_the_documented_layers_take_a_runs_model(mecfl, name):
    layers = re.search(rf"\| `{name}` \| `(.*)` \|", (ROOT / "docs/data.md").read_text())[1]
    model = eval(f"Sequential({layers})", vars(torch.nn) | {"hidden": 128, "classes": 10})
    run = mecfl(f"run model={name} rounds=1 cell.devices=1")
    model.load_state_dict(run.model)
    with np.load(ROOT / "common/_data/digits.npz") as digits:
        guesses = model(torch.tensor(digits["x_test"])[:, None] / 255).argmax(1).numpy()
        assert (guesses == digits["y_test"]).mean() == pytest.approx(
            run.summary["accuracy"], abs=1e-3
        )


def test_the_documented_model_runs(mecfl):
    write_documented_files("data.md")
    run = mecfl("run model._target_=my_net.Net +model.width=24 rounds=1 cell.devices=2")
    assert run.model["1.weight"].shape == (24, 784)


def test_a_full_disk_leaves_the_last_checkpoint_whole(mecfl, spawn):
    line = "run stop.epsilon=null cell.samples=50 rounds=40"
    unbroken = mecfl(line)  # it also fills the data cache

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    assert "then continue with resume=" in spawn(
        line, "out=full", "report=false", preexec_fn=limit
    ).ends(1)
    run = Result(Path("full"))
    assert 0 < run.summary["rounds"] == len(run.rounds) == len(run.devices) / 10 < 40
    mecfl("run resume=full").assert_same_as(unbroken)
