"""What earlier releases stored must go on opening. The join file's key belongs to no server.

The folder `3` has what the release with run folders of format 3 wrote, whatever each file's own
format is. `device` and `home` are those of the device pi after two runs on `mine.csv`: one with
SCAFFOLD, and a private one that offloaded. `guesses.csv` has what that release predicted from them,
and `continued.csv` has the rounds that it gave when it resumed `run`.
"""

import json
import shutil
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
from harness import ROOT, read_csv
from owners import Owners, server_line

from mecfl.client._offload.fingerprints import fingerprints
from mecfl.client._offload.record import DiskRecord
from mecfl.client._rule_state import DiskStates
from mecfl.common._data.dataset import Dataset
from mecfl.common._flower.fleet import Fleet
from mecfl.common._machines.link import read_link
from mecfl.common._machines.processor import read_profile
from mecfl.common._protocol.join import read_join


@pytest.mark.parametrize(
    "version", sorted(path.name for path in (ROOT / "tests/formats").iterdir())
)
def test_stored_runs_open_and_resume(mecfl, version):
    shutil.copytree(ROOT / "tests/formats" / version, ".", dirs_exist_ok=True)
    mecfl("report run")
    assert [row["round"] for row in mecfl("run resume=run rounds=4").rounds] == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_stored_comparison_opens_reports_and_resumes(mecfl):
    """Its models, checkpoints, figures and page are left out, since nothing reads them."""
    folder = Path(shutil.copytree(ROOT / "tests/formats/1/comparison", "comparison"))
    then = read_csv(folder / "results.csv")
    assert "tuning left out the edge's energy and the clock" in mecfl("report comparison").out
    added = {"download_bytes": None, "listen_j": 0, "idle_j": 0, "r2": None, "mae": None}
    added |= {"epsilon": None, "worst_score": None, "worst_device_j": ANY}
    expected = [
        row | added | {"total_j": row["energy_j"], "score": row["accuracy"]} for row in then
    ]
    # From Python 3.12 on, sum() rounds the last digit differently.
    for row in expected:
        row |= {
            key: pytest.approx(row[key], rel=1e-14) for key in ("time_s", "energy_j", "total_j")
        }
    assert read_csv(folder / "results.csv") == expected
    assert (folder / "report.html").exists()

    trial = folder / "trials/fedavg/0.json"
    score = json.loads(trial.read_text())["score"]
    trial.unlink()
    shutil.rmtree(folder / "runs/fedavg")
    mecfl("compare resume=comparison compare.workers=1")
    assert json.loads(trial.read_text())["score"] == pytest.approx(score)
    for row, old in zip(read_csv(folder / "results.csv"), then, strict=True):
        assert (row["method"], row["rounds"]) == (old["method"], old["rounds"])
        assert row["total_j"] == pytest.approx(old["energy_j"])
    mecfl("plan --config-dir comparison/runs/fedcs/seed-1 --config-name config")


def test_a_devices_stored_files_open():
    shutil.copytree(ROOT / "tests/formats/1", ".", dirs_exist_ok=True)
    assert Fleet(read_join(Path("join.toml"))).address == "127.0.0.1:9092"
    assert read_join(ROOT / "tests/formats/2/join.toml").offload_port == 19093
    assert read_profile(Path("profile.json")).tx_power_w == 0.2
    x = np.array([[1, 2], [3, 4]], dtype=np.float32)
    data = Dataset(x, np.zeros(2, np.uint16), ("c",), ("b", "a"), np.arange(2))
    with DiskRecord(Path("exposure.bin"), fingerprints(data)).edit() as exposed:
        assert exposed.tolist() == [False, True]


@pytest.fixture
def third():
    shutil.copytree(ROOT / "tests/formats/3", ".", dirs_exist_ok=True)


def assert_has_rows(rows, stored, rel=1e-12):
    """A later release may add columns."""
    for row, old in zip(rows, stored, strict=True):
        for key in old.keys() - {"wall_s"}:
            is_number = isinstance(old[key], float)
            assert row[key] == (pytest.approx(old[key], rel=rel) if is_number else old[key]), key


def test_a_stored_run_with_state_in_every_part_goes_on_as_its_release_did(mecfl, third):
    devices = read_csv(Path("run/devices.csv"))
    run = mecfl("run resume=run rounds=5")
    assert_has_rows(run.devices[: len(devices)], devices)
    continued = read_csv(Path("continued.csv"))
    for row in continued[3:]:  # that release wrongly took the edge's time off the devices' deadline
        row["deadline_s"] += 2 * row["edge_train_s"]  # times deadline.slack
    assert_has_rows(run.rounds, continued, rel=2e-3)  # processors differ


@pytest.mark.slow
def test_a_stored_comparison_of_format_2_reports_and_resumes(mecfl, third):
    results, gains = Path("comparison/results.csv"), Path("comparison/gains.csv")
    stored = {path: read_csv(path) for path in (results, gains)}
    results.unlink()
    gains.unlink()
    mecfl("report comparison")
    for path, rows in stored.items():
        assert_has_rows(read_csv(path), rows)

    shutil.rmtree("comparison/runs/hybrid")
    mecfl("compare resume=comparison compare.workers=1")
    assert_has_rows(read_csv(results), stored[results], rel=2e-3)


def test_a_stored_devices_model_predicts_as_it_did(mecfl, third):
    mecfl("predict device mine.csv out=now.csv")
    assert_has_rows(read_csv(Path("now.csv")), read_csv(Path("guesses.csv")), rel=1e-5)


def test_a_device_goes_on_from_its_stored_receipts_exposure_and_privacy(
    mecfl, net, monkeypatch, third
):
    """With another seed, a device that had lost its record would expose other rows."""
    shutil.copytree("home", "home-pi")
    receipts, exposed = read_csv(Path("device/receipts.csv")), read_csv(Path("device/exposed.csv"))
    owner = "data.path=mine.csv data.label=state offload.allow=shareable offload.max_exposure=0.25"
    Owners(net, monkeypatch, {"pi": f"{owner} out=device"})
    job = "experiment=own data.schema=schema.yaml cell.devices=1 method=hybrid rounds=3 seed=1"
    run = mecfl(f"{server_line(net)} {job} privacy.epsilon=2 train.steps=2 train.batch_size=16")

    assert run.summary["earlier_exposure"] > 0
    *earlier, new = read_csv(Path("device/receipts.csv"))
    assert_has_rows(earlier, receipts)
    assert new["total_epsilon"] > 1.2 * max(new["epsilon"], receipts[-1]["total_epsilon"])
    assert read_csv(Path("device/exposed.csv")) == exposed


def test_a_stored_rules_state_opens(third):
    state = DiskStates("04f5e3975eca0317", "pi").load(1)
    assert state["weight"].shape == (2, 3)
    assert state["bias"] == pytest.approx([-0.0397808, 0.0397808])


def test_a_stored_profile_and_link_open_and_price_a_plan(mecfl, third):
    profile, link = read_profile(Path("profile.json")), read_link(Path("link.json"))
    assert (profile.cpu_hz, profile.rates.matrix, profile.idle_w) == (1.996e9, 2.06e9, 3)
    assert (link.up_bps, link.send_j_per_bit, link.tail_s) == (33.7e6, 7.7e-8, 10)
    plan = mecfl("plan policy=fedavg rounds=1 cell.hardware=profile.json cell.link=link.json")
    assert (plan.summary["time_s"], plan.summary["total_j"]) == pytest.approx(
        (0.35480571, 22.247434)
    )
