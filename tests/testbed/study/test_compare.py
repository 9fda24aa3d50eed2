import json
import re
import shutil
import signal
from pathlib import Path
from statistics import mean

import numpy as np
import psutil
import pytest
from browsing import linked_files, open_page
from filelock import FileLock
from harness import Result, alive, copy_example, read_csv, until

from mecfl import load

DATA = "data=npz data.path=a.npz cell.devices=3 train.loss=cross_entropy cost.latency_s=0.05"
STUDY = f"compare {DATA} compare.target=0.85 compare.rounds=25 compare.seeds=[1,2]"
SMALL = f"{STUDY} compare.workers=1"  # each worker takes seconds to start
TUNED = f"{STUDY} compare.methods=[fedavg,fedadam_quantized] compare.trials=7"


def write_data(relabel=0):
    y = np.arange(900) % 3
    x = np.random.default_rng(0).normal(size=(900, 12)) + 1.5 * np.eye(3)[y].repeat(4, 1) / 1.2
    np.savez(
        "a.npz", x_train=x[:600], y_train=y[:600], x_test=x[600:], y_test=(y[600:] + relabel) % 3
    )


def stored(folder):
    """All that a comparison found, by file."""
    files = [
        folder / "results.csv",
        *folder.glob("trials/*/*"),
        *folder.glob("runs/*/*/devices.csv"),
    ]
    return {file.relative_to(folder): file.read_text() for file in files if file.name[0] != "."}


def test_results_follow_from_the_runs_and_survive_a_kill_and_ignore_the_test_labels(mecfl, spawn):
    write_data()
    whole = mecfl(TUNED, "out=whole")
    rows = read_csv(whole.folder / "results.csv")
    assert [(r["method"], r["seed"], r["reached"]) for r in rows] == [
        (method, seed, "true") for method in ("fedavg", "fedadam_quantized") for seed in (1, 2)
    ]
    for row in rows:
        rounds = Result(whole.folder / row["run"]).rounds
        on_target = "".join("y" if r["accuracy"] >= 0.85 else "n" for r in rounds)
        spent = rounds[: on_target.index("yyy") + 1]
        assert (row["rounds"], len(rounds)) == (len(spent), len(spent) + 2)
        for key in ("time_s", "energy_j", "edge_energy_j", "upload_bytes", "sent_bytes"):
            assert row[key] == pytest.approx(sum(r[key] for r in spent))
        assert (row["exposure"], row["accuracy"]) == (spent[-1]["exposure"], spent[-1]["accuracy"])
        devices = [r for r in Result(whole.folder / row["run"]).devices if r["round"] <= len(spent)]
        each_j = [sum(r["energy_j"] for r in devices[at::3]) for at in range(3)]
        assert (row["worst_device_j"], row["score"]) == (
            pytest.approx(max(each_j)),
            row["accuracy"],
        )
    first = read_csv(whole.folder / "table.csv")[0]
    assert first["time_s_mean"] == pytest.approx(mean(row["time_s"] for row in rows[:2]))
    assert "2 of 2" in whole.out
    assert {file.suffix for file in (whole.folder / "figures").iterdir()} == {
        ".csv",
        ".pdf",
        ".svg",
    }
    assert (whole.folder / "report.html").read_text().count("<svg") == 5
    assert mecfl("report whole").out in whole.out
    original = Result(whole.folder / rows[-1]["run"])
    mecfl("run --config-name config --config-dir", original.folder).assert_same_as(original)

    process = spawn(TUNED, "out=killed", "compare.workers=1", "report=false", forked=True)
    until(lambda: len(list(Path("killed").glob("trials/*/[0-9]*.json"))) >= 5)
    family = psutil.Process(process.pid).children(recursive=True)
    assert "in use by a comparison" in mecfl("compare resume=killed", status=2).err
    process.send_signal(signal.SIGKILL)
    until(lambda: not alive(family))
    finished = {
        file: file.stat().st_mtime_ns for file in Path("killed").glob("trials/*/[0-9]*.json")
    }
    assert not Path("killed/results.csv").exists()
    assert stored(mecfl("compare resume=killed").folder) == stored(whole.folder)
    assert all(file.stat().st_mtime_ns == then for file, then in finished.items())
    assert "has other settings" in mecfl(TUNED, "out=killed", "train.lr=1", status=2).err

    write_data(relabel=1)
    assert "has changed since" in mecfl("compare resume=killed", status=2).err
    relabelled = mecfl(TUNED, "out=relabelled")
    assert "No method reached the target" in relabelled.out
    tuning = [
        {name: text for name, text in stored(folder).items() if name.parts[0] == "trials"}
        for folder in (relabelled.folder, whole.folder)
    ]
    assert tuning[0] == tuning[1]


@pytest.mark.slow
def test_a_users_method_takes_part_and_a_trial_that_diverges_is_only_lost(mecfl):
    write_data()
    copy_example("comparison")
    Path("conf/method/wild.yaml").write_text(
        "# @package _global_\ntrain: {lr: 1e6}\nsearch:\n  train.lr: [1e6, 0.3]\n"
    )
    line = f"{SMALL} model=mlp compare.trials=5 compare.objective=energy train.steps=null"
    run = mecfl(line, "--config-dir", "conf", "compare.methods=[wild,mine]", "out=a")
    assert json.loads(Path("a/trials/wild/0.json").read_text())["score"]["missed"]
    chosen = json.loads(Path("a/trials/wild/chosen.json").read_text())
    assert (list(chosen), chosen["train.lr"]) == (["cell.clock_share", "train.lr"], 0.3)
    assert "train.steps" not in Path("a/trials/mine/chosen.json").read_text()
    assert " J on held-out samples\n" in run.out
    assert "at 0 W under wild, so its energy is not counted" in run.out


@pytest.mark.slow
def test_energy_counts_the_edge_and_every_method_tunes_its_clock(mecfl):
    write_data()
    line = f"{SMALL} compare.methods=[central,fedavg] compare.objective=energy compare.trials=1"
    run = mecfl(line, "edge.power_w=1000", "out=a")
    central, fedavg = read_csv(Path("a/table.csv"))
    assert central["energy_j_mean"] < fedavg["total_j_mean"] < central["total_j_mean"]
    assert re.search("fedavg (wins on|has the least) energy", run.out)
    assert "not counted" not in run.out
    for row in read_csv(Path("a/results.csv")):
        assert row["total_j"] == pytest.approx(row["energy_j"] + row["edge_energy_j"])
    joules = {
        method: [
            json.loads(file.read_text())["score"]["value"]
            for file in sorted(Path("a/trials", method).glob("clock-*"))
        ]
        for method in ("central", "fedavg")
    }
    assert min(joules["central"]) > 100 * central["energy_j_mean"]
    assert joules["fedavg"][0] < joules["fedavg"][3] / 10
    clocks_hz = Result(Path("a/runs/fedavg/seed-1")).column("cpu_hz", round=1)
    full = mecfl("plan cell.devices=3 seed=1 rounds=1 report=false").column("cpu_hz")
    assert clocks_hz == pytest.approx([0.1 * hz for hz in full])


def test_a_sweep_plots_cost_against_a_setting_and_resumes_with_another_baseline(mecfl, browser):
    write_data()
    line = f"{SMALL} -m compare.methods=[hybrid,fedavg] compare.trials=0 out=a"
    mecfl(line, "offload.max_exposure=0.2,0.05")
    rows = read_csv(Path("a/sweep.csv"))
    assert [(r["offload.max_exposure"], r["method"], r["baseline"]) for r in rows] == [
        (cap, *pair) for cap in (0.2, 0.05) for pair in (("hybrid", "fedavg"), ("fedavg", None))
    ]
    results = [one.results for one in load("a")]
    assert rows[2]["time_s_mean"] == pytest.approx(mean(r["time_s"] for r in results[1][:2]))
    assert results[0][2:] == results[1][2:]  # the cap does not bear on the baseline
    plotted = read_csv(Path("a/figures/time_against_offload_max_exposure.csv"))
    assert [row["Modelled time (s)"] for row in plotted] == [
        rows[at]["time_s_mean"] for at in (2, 0, 3, 1)
    ]
    open_page(browser, Path("a/report.html"))
    assert all(f.read_bytes()[:4] == b"%PDF" for f in linked_files(browser) if f.suffix == ".pdf")
    browser.find_element("link text", "0.05").click()
    assert browser.title.startswith("2 methods")

    assert "has other values" in mecfl(line, "offload.max_exposure=0.2,0.1", status=2).err
    with FileLock("a/.lock"):  # as while the sweep is going
        assert "is in use" in mecfl("compare resume=a compare.baseline=hybrid", status=2).err
    assert '"baseline": "hybrid"' not in Path("a/1/comparison.json").read_text()
    shutil.rmtree("a/1/runs/hybrid")
    assert "Against hybrid, the baseline" in mecfl("compare resume=a compare.baseline=hybrid").out
    again = read_csv(Path("a/sweep.csv"))
    assert [row["time_s_mean"] for row in again] == [row["time_s_mean"] for row in rows]
    assert again[1]["gain"] == pytest.approx(1 / rows[0]["gain"])


@pytest.mark.slow
def test_for_the_score_runs_go_past_the_target_and_late_rounds_do_not_count(mecfl):
    write_data()
    line = f"{SMALL} compare.methods=[fedavg,warm_start] compare.objective=score compare.trials=2"
    run = mecfl(line, "stop.time_s=0.5", "compare.target=0.1", "evaluate.on=devices", "out=a")
    for row in read_csv(Path("a/results.csv")):
        *in_time, late = (own := Result(Path("a", row["run"]))).rounds
        assert row["time_s"] <= 0.5 < row["time_s"] + late["time_s"] and len(in_time) > 2
        assert row["score"] == max(record["accuracy"] for record in in_time)
        assert row["worst_score"] == own.summary["worst_score"]
    assert "Best score" in run.out and "the score of warm_start differs by" in run.out
    summary = Path("a/runs/fedavg/seed-1/summary.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"stop_reason": "failed"}))
    assert [row["score"] is None for row in load("a").results] == [True, False, False, False]


@pytest.mark.slow
def test_a_seed_too_slow_for_a_tuned_deadline_is_a_miss(mecfl):
    write_data()
    line = f"{SMALL} compare.methods=[fedcs] compare.trials=1 compression=top_k selection=fedcs"
    rounds_s = {}
    for seed in (1000, 2, 4):  # the first is the tuning's
        settings = f"method=fedcs compression=top_k selection.deadline_s=1e-9 seed={seed}"
        said = mecfl(f"run {DATA} {settings}", status=2).err
        rounds_s[seed] = float(re.search(r"the fastest needs ([\d.]+)", said)[1])
    slow = max(rounds_s, key=rounds_s.get)
    deadline = f"selection.deadline_s={(rounds_s[1000] + rounds_s[slow]) / 2}"
    run = mecfl(line, deadline, f"compare.seeds=[{slow}]", "out=a")
    assert "is a miss: no device meets" in run.err
    assert [(r["reached"], r["rounds"]) for r in read_csv(Path("a/results.csv"))] == [("false", 0)]
    assert "no device meets" in mecfl(line, "selection.deadline_s=1e-9", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("owners", [2, 12])  # fewer and more than the default cell has
def test_data_that_comes_divided_sets_the_devices_of_trials_and_seeds(mecfl, owners):
    y = np.arange(600) % 3
    x = np.random.default_rng(0).normal(size=(600, 3)) + 5 * np.eye(3)[y]
    np.savez("a.npz", x=x, y=y, owner=np.arange(600) * owners // 600)
    data = "experiment=own data.path=a.npz partition=column partition.column=owner"
    study = "compare.methods=[fedavg] compare.trials=1 compare.seeds=[1] compare.workers=1"
    mecfl(f"compare {data} {study} out=a")
    assert not json.loads(Path("a/trials/fedavg/0.json").read_text())["score"]["missed"]
    assert {row["devices"] for row in Result(Path("a/runs/fedavg/seed-1")).rounds} == {owners}


@pytest.mark.slow
def test_a_seed_that_fails_says_why(mecfl):
    write_data()
    run = mecfl(f"{SMALL} compare.methods=[fedavg] compare.trials=1 model=mlp train.lr=1e6 out=a")
    assert re.search("seed 2 of a tuned method is a miss: .*diverge", run.err)


@pytest.mark.slow
def test_a_fault_of_the_machine_is_not_stored_as_a_result(mecfl):
    write_data()
    Path("conf").mkdir()
    Path("conf/full.py").write_text(
        "from mecfl.server.selection.all import All\n"
        "class Full(All):\n    def select(self, *_): raise OSError(28, 'No space left')\n"
    )
    line = f"{SMALL} compare.methods=[fedadam_quantized] compression=top_k compare.trials=1"
    failed = mecfl(f"{line} selection._target_=full.Full --config-dir conf out=a", status=1)
    assert "No space left" in failed.err
    assert not list(Path("a/trials").glob("*/*"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare.methods=[nope]", "method=nope: must be one of"),
        ("compare.methods=[../policy/paper]", "must be the name of a file"),
        ("compare.seeds=[1,1]", "no repeats"),
        ("compare.target=90", "compare.target=90: must be less"),
        ("compare.baseline=oort", "compare.baseline=oort: must be one of the methods"),
        ("-m compare.target=0.5,0.5", "no repeated values"),
        ("-m compare.target=0.5,0.6 data=npz data.path=nowhere.npz", "there is no"),
        ("method=fedavg", "compare.methods=[A,B]"),
        ("compare.methods=[paper] train.steps=2", "method=paper: train.steps does not go"),
        ("data=npz data.path=nowhere.npz compare.trials=2", "there is no"),
    ],
)
def test_wrong_settings_get_one_line_and_leave_nothing(mecfl, line, message):
    assert message in mecfl(f"compare {line} out=a", status=2).err
    assert not Path("a").exists()
