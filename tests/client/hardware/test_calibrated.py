import json
import math
import re
import signal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from fake_sysfs import files, limits, pi_cpufreq
from harness import ROOT, until

from mecfl.client._hardware.estimates import Metered, Upload, with_capacitance, with_link
from mecfl.common._cost.profile import Profile

HARDWARE = Profile(
    name="pi", cpu_hz=1e9, budget_j=1, tx_power_w=0.2, cycles_per_byte=100, capacitance=1e-26
)


@pytest.mark.parametrize(
    "metered",
    [
        Metered(work_bytes=1e6, charged_hz=1e9, joules=0, reading_s=0.1),
        Metered(work_bytes=1e6, charged_hz=1e9, joules=-0.1, reading_s=0.1),
        Metered(work_bytes=1e4, charged_hz=1e9, joules=0.2, reading_s=0.02),
        Metered(work_bytes=1e6, charged_hz=1e9, joules=9, reading_s=30),
    ],
    ids=["free", "below idle", "mostly fixed cost", "mostly a pause"],
)
def test_a_reading_that_does_not_show_the_work_teaches_nothing(metered):
    assert with_capacitance(HARDWARE, metered) == HARDWARE


def test_a_meter_that_reads_high_brings_spending_back_within_budget():
    hardware, spent = HARDWARE, []
    for _ in range(5):
        work_bytes = hardware.budget_j / (hardware.capacitance * 100 * 1e18)
        spent.append(1.3e-26 * 100 * work_bytes * 1e18)
        hardware = with_capacitance(hardware, Metered(work_bytes, 1e9, spent[-1], work_bytes / 1e7))
    assert spent == pytest.approx([1.3, 1, 1, 1, 1])


def learnt_rates_bps(first_bps, sent_bytes, true_bps, delays_s):
    hardware, was_slow = HARDWARE.model_copy(update={"link_bps": first_bps}), False
    for delay_s in delays_s:
        planned_s = 8 * sent_bytes / hardware.link_bps
        seconds = max(planned_s, 8 * sent_bytes / true_bps) + delay_s
        upload = Upload(sent_bytes, hardware.link_bps, planned_s, seconds)
        hardware, was_slow = with_link(hardware, upload, was_slow), upload.is_slow
        yield hardware.link_bps


@pytest.mark.parametrize(("first_bps", "rounds"), [(1e6, 20), (3e8, 2)])
def test_the_rate_follows_the_link_up_and_down(first_bps, rounds):
    *_, rate_bps = learnt_rates_bps(first_bps, 10**7, 2e7, [0] * rounds)
    assert 2e7 / 1.01 <= rate_bps <= 2e7 * 1.45


def test_round_trips_and_noise_are_not_taken_for_a_slow_link():
    delays_s = 0.06 + np.random.default_rng(0).exponential(0.02, 200)
    delays_s[::20] = 0.8
    assert set(learnt_rates_bps(8e7, 50_000, 1e9, delays_s)) == {8e7}


def assert_the_capacitance_follows_the_meter(rows):
    """By hand from each round's record, so it holds however this machine's speed varies."""
    changes = [(a, b) for a, b in pairwise(rows) if a["capacitance"] != b["capacitance"]]
    assert changes
    for before, after in changes:
        modelled_j = before["train_j"] * after["cycles_per_byte"] / before["cycles_per_byte"]
        ratio = (before["measured_energy_j"] - before["send_j"]) / modelled_j
        factor = min(ratio, 4) if ratio > 1 else (ratio + 1) / 2
        assert after["capacitance"] / before["capacitance"] == pytest.approx(factor, rel=1e-3)


def test_a_calibrated_device_beside_an_emulated_one(mecfl, net):
    """A meter that reads 30% above the profile, a battery that runs low, and a signal."""
    pi_cpufreq()
    files("class/power_supply/BAT0", type="Battery", status="Discharging", capacity=80)
    files("class/hwmon/hwmon0", name="ina219", power1_input=2 * 10**6)
    # Beside other tests, several threads would be timed while they wait for one another.
    said = mecfl("calibrate model=cnn seconds=0.5 sysfs=sys threads=1").out
    assert "Meter ina: in use" in said
    assert "Power, measured: 2.00 W idle" in said
    profile = json.loads(Path("profile.json").read_text())
    assert (profile["train_w"], profile["idle_w"]) == pytest.approx((5, 2))
    files("class/hwmon/hwmon0", power1_input=int((2 + 5 * 1.3) * 10**6))

    batch_ms = min(map(float, re.search(r"(\S+) ms predicted, (\S+) ms measured", said).groups()))
    epoch_s = 1200 / 32 * batch_ms / 1000
    epochs = math.ceil(0.5 / epoch_s)  # a device learns nothing from very short rounds
    full_j = 5 * epochs * epoch_s
    real = f"profile=profile.json sysfs=sys reserve=0.2 budget_j={full_j / 2}"
    device, _ = net.device("d00", real), net.device("d01", "")
    server = net.server(
        "model=cnn policy=optimal cell.devices=2 rounds=9999 stop.epsilon=null",
        "cost.cycles_per_byte=100",
        f"train.epochs={epochs}",
        "offload.max_exposure=0",
    )
    server.says("accuracy", times=6)
    run = net.run
    assert set(run.column("measured_energy_j", device="d01")) == {None}
    rows = [row for row in run.devices if row["device"] == "d00"][:6]
    assert all(row["energy_j"] <= row["budget_j"] and row["trained"] < 1200 for row in rows)
    measured = [
        r["measured_energy_j"] / r["measured_time_s"] for r in rows if r["measured_energy_j"]
    ]
    assert measured == pytest.approx([6.5] * max(len(measured), 1), rel=0.2)
    assert_the_capacitance_follows_the_meter(rows)
    assert run.rounds[0]["edge_cpu_hz"] != 3.2e9

    files("class/power_supply/BAT0", capacity=10)
    server.says("1 low_battery", times=2)
    files("class/power_supply/BAT0", capacity=90)
    until(lambda: run.column("status", device="d00")[-2] == "ok")

    device.kill()
    device = net.device("d00", f"{real} cpufreq=true")
    until(lambda: limits()[1] < 1500000)
    device.send_signal(signal.SIGTERM)
    device.ends()
    assert limits() == [1000000, 1500000]


def test_a_device_that_is_far_slower_than_its_profile_says_so_once(net):
    """Its modelled joules rise as much, which must not go unexplained."""
    profile = json.loads((ROOT / "tests/formats/3/profile.json").read_text())
    profile |= {"fixed_s": 0, "rates": {key: 1e4 * rate for key, rate in profile["rates"].items()}}
    Path("profile.json").write_text(json.dumps(profile))
    device = net.device("d00", "profile=profile.json budget_j=1000 threads=1")
    net.server("model=cnn policy=fedavg cell.devices=1 cell.samples=3000 rounds=3").ends()
    device.says("The run is over")
    assert device.output.count("times as long as its profile says") == 1
