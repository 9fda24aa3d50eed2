import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fake_sysfs import files
from harness import ROOT
from scipy.optimize import least_squares

from mecfl.common._machines.processor import read_profile
from mecfl.testbed._calibration.timing import measured_speed, probe_trials, unit_costs


def test_the_fit_agrees_with_scipy():
    draw = np.random.default_rng(0)
    counts = draw.lognormal(0, 2, (30, 4)) * [1, 1e3, 1e6, 1e9]
    costs = np.array([1e-3, 1e-6, 1e-9, 1e-12])
    seconds = counts @ costs * draw.lognormal(0, 0.3, 30)
    best = least_squares(lambda logs: np.log(counts @ np.exp(logs) / seconds), np.log(costs))
    assert unit_costs(counts, seconds) == pytest.approx(np.exp(best.x), rel=1e-3, abs=0)


def test_the_probes_tell_every_rate_apart():
    """Given a known machine's times, the calibration finds that machine."""
    pi4 = read_profile("pi4")
    timed = [SimpleNamespace(work=t.work, batch_s=pi4.batch_s(t.work)) for t in probe_trials()]
    speed = measured_speed(timed)
    assert speed.fixed_s == pytest.approx(pi4.fixed_s, rel=0.01)
    assert dict(speed.rates) == pytest.approx(dict(pi4.rates), rel=0.01)


def test_calibrate_replaces_an_old_profile_and_marks_what_it_assumed(mecfl):
    shutil.copy(ROOT / "tests/formats/1/profile.json", "desk.json")
    line = "calibrate seconds=0.01 meter=none sysfs=none busy_w=7 model=mlp out=desk.json"
    said = mecfl(line, "train.batch_size=1000000000").out
    assert "on mlp: " in said
    profile = read_profile("desk.json")
    assert (profile.format, profile.name, profile.train_w, profile.meter) == (3, "desk", 7, None)
    assumed = ["min_hz", "round_s", "idle_w", "train_w", "exponent", "tx_power_w"]
    assert [key for key in profile.assumed if key != "cpu_hz"] == assumed
    assert "\n  desk " in mecfl("hardware profiles=desk.json").out


def test_calibrate_leaves_other_files_alone(mecfl):
    Path("notes.json").write_text("{}")
    assert "is not a profile" in mecfl("calibrate out=notes.json", status=2).err
    assert Path("notes.json").read_text() == "{}"


def test_a_known_board_gets_the_catalogues_powers_and_is_held_against_its_times(mecfl):
    files("firmware/devicetree/base", model="Raspberry Pi 4 Model B Rev 1.4\0")
    said = mecfl("calibrate seconds=0.01 meter=none sysfs=sys threads=4").out
    profile, pi4 = read_profile("profile.json"), read_profile("pi4")
    assert (profile.idle_w, profile.train_w, profile.threads) == (2.0, 2.4, 4)
    rows = [line.split()[-3:] for line in said.partition("Ratio\n")[2].splitlines()]
    modelled_ms = [1000 * pi4.batch_s(trial.work) for trial in probe_trials()]
    assert [float(row[1]) for row in rows[:-1]] == pytest.approx(modelled_ms, abs=0.01)
    for measured, modelled, ratio in np.array(rows, dtype=float):
        assert ratio == pytest.approx(measured / modelled, abs=0.01)
