import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import ROOT, read_csv
from sensor_logs import OWN, save

from mecfl.common._data.load import task_of
from mecfl.common._settings.learning import DataConfig

PRESET = OWN.replace(" aggregation=mean", "")


def write_line(rows=600):
    draw = np.random.default_rng(0)
    x = draw.normal(size=(rows, 3))
    y = 1e6 + x @ [30, -20, 0] + draw.normal(0, 8, rows)
    return save(pd.DataFrame(x, columns=list("abc")).assign(y=y), "a.csv")


@pytest.mark.parametrize(
    ("labels", "task"),
    [
        (lambda draw: draw.normal(300, 40, 8000).round(), "regression"),
        (lambda draw: draw.exponential(20, 8000).round(), "regression"),
        (lambda draw: draw.random(60_000), "regression"),  # more than there can be classes
        (lambda draw: draw.integers(100, size=8000), "classification"),
        (lambda draw: draw.choice(100, 8000, p=draw.dirichlet([2] * 100)), "classification"),
        (lambda draw: draw.choice([0.5, 1, 1.5], 8000), "classification"),
    ],
)
def test_the_task_is_judged_from_the_labels(labels, task):
    y = labels(np.random.default_rng(0))
    pd.DataFrame({"a": 1, "y": y}).to_csv("a.csv", index=False)
    np.savez("a.npz", x=np.ones(len(y)), y=y)
    assert task_of(DataConfig(name="auto", path="a.csv", task=None)) == task
    assert task_of(DataConfig(name="auto", path="a.npz", task=None)) == "classification"


def test_scores_are_in_the_files_units_and_match_least_squares(mecfl):
    table = write_line()
    run = mecfl(f"{OWN} data.path=a.csv data.test_path=a.csv report=true")
    mecfl(f"predict {run.folder} a.csv out=p.csv")
    errors = pd.read_csv("p.csv").prediction - table.y
    x = np.column_stack([table[list("abc")], np.ones(len(table))])
    best = 1 - np.linalg.lstsq(x, table.y)[1][0] / len(table) / table.y.var(ddof=0)
    summary, last = run.summary, run.rounds[-1]
    assert summary["mae"] == pytest.approx(errors.abs().mean(), 1e-4)
    assert summary["r2"] == pytest.approx(1 - (errors**2).mean() / table.y.var(ddof=0), 1e-4)
    assert summary["mean_mae"] == pytest.approx((table.y - table.y.mean()).abs().mean(), 1e-4)
    assert best - 0.01 < summary["r2"] <= best
    assert (summary["task"], last["accuracy"], last["r2"]) == ("regression", None, summary["r2"])
    assert "r2 against time" in (run.folder / "report.html").read_text()


@pytest.mark.parametrize("method", sorted(p.stem for p in (ROOT / "conf/method").iterdir()))
def test_every_preset_learns_wide_windows_of_correlated_columns(mecfl, method):
    draw = np.random.default_rng(0)
    slow = np.sin(np.arange(1500) / 40)
    table = pd.DataFrame(slow[:, None] + draw.normal(0, 0.1, (1500, 12))).add_prefix("s")
    save(table.assign(y=5 * slow + draw.normal(0, 0.3, 1500)), "a.csv")
    line = f"{PRESET} data.path=a.csv data.window=24 data.stride=2 method={method} rounds=80"
    line += " privacy.epsilon=null"  # these windows share rows
    assert mecfl(line, "stop.accuracy=0.8").summary["stop_reason"] == "accuracy"


@pytest.mark.slow
def test_a_run_resumes_exactly_and_a_stored_one_keeps_its_classes(mecfl):
    table = write_line(3000)
    line = f"{PRESET} data.path=a.csv data.window=2 data.horizon=1 method=hybrid"
    part = mecfl(line, "rounds=2")
    mecfl(f"run resume={part.folder} rounds=4").assert_same_as(mecfl(line, "rounds=4"))

    save(table.assign(y=((table.y - 1e6) / 3).round()), "a.csv")
    assert mecfl(OWN, "data.path=a.csv", "rounds=1").summary["task"] == "regression"
    old = mecfl(OWN, "data.path=a.csv", "rounds=1", "data.task=classification")
    config = old.folder / "config.yaml"
    config.write_text(config.read_text().replace("  task: classification\n", ""))
    again = mecfl(f"run --config-dir {old.folder} --config-name config")
    assert again.summary["task"] == mecfl(f"run resume={old.folder} rounds=2").summary["task"]
    assert again.summary["task"] == "classification"


def test_a_users_loss_gets_targets_in_the_outputs_shape_and_arrays_work(mecfl):
    table = write_line()
    np.savez("a.npz", x=table[list("abc")], y=table.y)
    Path("mine.py").write_text("def l1(output, y):\n    return (output - y).abs().mean()\n")
    run = mecfl(f"{OWN} data.path=a.npz data.task=regression train.loss=mine.l1 train.lr=0.1")
    assert run.summary["r2"] > 0.9
    assert json.loads((run.folder / "model.json").read_text())["target"]["mean"] > 9e5


@pytest.mark.slow
def test_a_comparison_aims_at_r2(mecfl):
    write_line()
    settings = "compare.trials=2 compare.seeds=[1] compare.workers=1 compare.methods=[fedavg]"
    said = mecfl(f"compare experiment=own data.path=a.csv cell.devices=3 {settings} out=c").out
    assert "to an r2 of 0.88" in said
    (row,) = read_csv(Path("c/results.csv"))
    assert (row["reached"], row["accuracy"]) == ("true", None)
    assert row["r2"] >= 0.88
    assert Path("c/figures/r2_against_time.pdf").exists()
