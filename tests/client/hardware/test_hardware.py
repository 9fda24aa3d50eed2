import json
import os
import signal
import time
from pathlib import Path

import pytest
from harness import until

from mecfl.client._hardware import clock, meters
from mecfl.client._hardware.clock import Cpufreq, throttled
from mecfl.client._hardware.machine import Effort, learn
from mecfl.client._hardware.metering import metered
from mecfl.client._hardware.meters import Battery, Ina, NoMeterError, Pmic, Rapl
from mecfl.common._cost.profile import Hardware

SYS = Path("sys")
POLICY = SYS / "devices/system/cpu/cpufreq/policy0"


def files(folder, **contents):
    (SYS / folder).mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        (SYS / folder / "draft").write_text(f"{content}\n")
        (SYS / folder / "draft").replace(SYS / folder / name)


def pi_cpufreq():
    files(
        POLICY.relative_to(SYS),
        cpuinfo_min_freq=600000,
        scaling_min_freq=1000000,
        scaling_max_freq=1500000,
        scaling_available_frequencies="600000 750000 1000000 1500000 ",
    )


def limits():
    return [int((POLICY / f"scaling_{end}_freq").read_text() or 10**9) for end in ("min", "max")]


class FakeTime:
    now = 0.0

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def test_rapl_adds_packages_and_memory_once_across_a_wrap(monkeypatch):
    monkeypatch.setattr(meters, "time", fake := FakeTime())
    zones = {
        ":0": "package-0",
        ":0:0": "core",
        ":0:1": "dram",
        ":1": "psys",
        "-mmio:0": "package-0",
    }
    for zone, name in zones.items():
        files(
            f"class/powercap/intel-rapl{zone}",
            name=name,
            energy_uj=9_000_000,
            max_energy_range_uj=10**7,
        )
    meter = Rapl(SYS)
    for zone in zones:
        files(
            f"class/powercap/intel-rapl{zone}", energy_uj=9_500_000 if zone == ":0:1" else 2_000_000
        )
    fake.sleep(2)
    assert meter.power_w() == pytest.approx((3 + 0.5) / 2)


def test_pmic_pairs_rails_by_name(monkeypatch, tmp_path):
    def prints(text):
        (tmp_path / "vcgencmd").write_text(f"#!/bin/sh\necho '{text}'\n")
        (tmp_path / "vcgencmd").chmod(0o755)
        return Pmic(SYS).power_w()

    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(NoMeterError, match="does not run"):
        Pmic(SYS).power_w()
    currents = "   3V3_SYS_A current(1)=0.50000000A\n  VDD_CORE_A current(7)=2.00000000A\n"
    volts = "  VDD_CORE_V volt(15)=0.80000000V\n   3V3_SYS_V volt(9)=3.30000000V\n"
    assert prints(currents + volts + "     EXT5V_V volt(24)=5.10000000V") == pytest.approx(3.25)
    for broken in ("Cannot open device file", currents):
        with pytest.raises(NoMeterError, match="usermod -aG video"):
            prints(broken)


def test_batteries_in_either_unit_set():
    common = {"type": "Battery", "status": "Discharging"}
    files("class/power_supply/AC", type="Mains")
    files("class/power_supply/mouse", **common, scope="Device", power_now=10**9)
    files(
        "class/power_supply/BAT0",
        **common,
        power_now=5 * 10**6,
        energy_now=10**7,
        energy_full=4 * 10**7,
    )
    files(
        "class/power_supply/BAT1",
        **common,
        current_now=-500_000,
        voltage_now=10**7,
        charge_now=2 * 10**6,
        charge_full=6 * 10**6,
    )
    battery = Battery(SYS)
    assert battery.power_w() == 10
    assert (battery.is_below(0.29), battery.is_below(0.31)) == (False, True)
    for name in ("BAT0", "BAT1"):
        files(f"class/power_supply/{name}", status="Charging")
    assert not battery.is_below(0.9)
    with pytest.raises(NoMeterError, match="unplug"):
        battery.power_w()


@pytest.mark.parametrize(
    ("kind", "folder", "contents", "reading"),
    [
        (
            Rapl,
            "powercap/intel-rapl:0",
            {"name": "package-0", "max_energy_range_uj": 99},
            "energy_uj",
        ),
        (Ina, "hwmon/hwmon3", {"name": "ina226"}, "power1_input"),
        (Battery, "power_supply/BAT0", {"type": "Battery", "status": "Discharging"}, "power_now"),
    ],
)
def test_a_meter_that_is_absent_denied_or_gone(kind, folder, contents, reading, monkeypatch):
    files("class/hwmon/hwmon0", name="cpu_thermal")
    with pytest.raises(NoMeterError, match=r"^no "):
        kind(SYS)
    files(f"class/{folder}", **contents, **{reading: 3_000_000})
    meter = kind(SYS)
    meter.period_s, meter.least_s = 0.01, 0.05
    with metered(meter) as whole:
        time.sleep(0.3)
    assert whole.joules == pytest.approx(0 if kind is Rapl else 3 * whole.seconds, abs=0.3)

    def deny(path):
        raise PermissionError

    with monkeypatch.context() as patch:  # root may read any file, so a mode would not do
        patch.setattr(Path, "read_text", deny)
        with pytest.raises(NoMeterError, match="sudo chmod"):
            meters.read_number(SYS / "class" / folder / reading)
    with metered(meter) as broken:
        (SYS / "class" / folder / reading).unlink()
    assert broken.joules is None


@pytest.mark.parametrize("kind", [Ina, Pmic, Battery])
@pytest.mark.parametrize("work_s", [0, 0.03, 0.15, 0.35, 0.7])
def test_short_work_is_measured_right_or_not_at_all(kind, work_s):
    """The draw is 5 W during the work, and 0 as soon as it is over."""
    files("class/hwmon/hwmon0", name="ina219")
    files("class/power_supply/BAT0", type="Battery")
    meter, begun = kind(SYS), []
    meter.power_w = lambda: 0 if begun and begun[0].seconds else 5
    with metered(meter) as reading:
        begun.append(reading)
        time.sleep(work_s)
    if reading.seconds < meter.least_s:
        assert reading.joules is None
    elif reading.joules is not None or (kind, work_s) == (Ina, 0.7):
        assert reading.joules == pytest.approx(5 * reading.seconds)


@pytest.mark.parametrize("train_j", [None, 0, -0.1])
def test_work_that_reads_as_free_teaches_nothing(train_j):
    hardware = Hardware(
        cpu_hz=1e9, budget_j=1, tx_power_w=0.2, cycles_per_byte=100, capacitance=1e-26
    )
    assert learn(hardware, Effort(1e6, 0.1, 1e9, 0, 1, 0, None), train_j).capacitance == 1e-26


@pytest.mark.parametrize(
    ("chips", "power_w"),
    [
        ([["VDD_IN", "VDD_CPU_GPU_CV", "VDD_SOC"]], 5),
        ([["VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"], ["NC", "VDDQ_VDD2_1V8AO", "NC"]], 30),
    ],
)
def test_a_jetsons_rails_count_once(chips, power_w):
    for number, labels in enumerate(chips):
        files(f"class/hwmon/hwmon{number}", name="ina3221", curr4_input=9999)
        for n, label in enumerate(labels, 1):
            rail = {f"in{n}_label": label, f"in{n}_input": 5000, f"curr{n}_input": 1000 * n}
            files(f"class/hwmon/hwmon{number}", **rail)
    assert Ina(SYS).power_w() == power_w


@pytest.mark.parametrize("owners_khz", [1500000, 1000000])
@pytest.mark.parametrize("hot_from", ["the start", "a later round", "never"])
def test_a_limit_that_heat_has_lowered_is_not_made_permanent(monkeypatch, owners_khz, hot_from):
    """As in the kernel, the file shows the lower of what was written and what the heat allows."""
    pi_cpufreq()
    files(POLICY.relative_to(SYS), cpuinfo_max_freq=1500000, scaling_max_freq=owners_khz)
    heat, read = [750000 if hot_from == "the start" else 10**9], clock._khz
    monkeypatch.setattr(
        clock, "_khz", lambda p: min(read(p), *heat) if p.name == "scaling_max_freq" else read(p)
    )
    (cpufreq := Cpufreq(SYS)).see_past_heat()
    heat[0] = 10**9 if hot_from == "never" else 750000
    with throttled(0.7, cpufreq):
        assert limits()[1] < owners_khz or hot_from == "the start"
    # Under heat from the start, the owner's own lower limit cannot be seen.
    assert (
        limits()[1] == cpufreq.top_hz / 1000 == (1500000 if hot_from == "the start" else owners_khz)
    )


@pytest.mark.parametrize("has_cpufreq", [False, True])
@pytest.mark.parametrize("gamma", [1, 0.8, 0.5, 0.2])
def test_work_lasts_one_over_gamma(monkeypatch, gamma, has_cpufreq):
    pi_cpufreq()
    monkeypatch.setattr(clock, "time", fake := FakeTime())
    with throttled(gamma, Cpufreq(SYS) if has_cpufreq else None) as throttle:
        for batch in range(1, 201):
            assert limits()[0] <= limits()[1] in (600000, 750000, 1000000, 1500000)
            fake.sleep(0.005 * 1500000 / limits()[1])
            throttle(batch / 200)
    assert (fake.now, throttle.full_speed_s) == pytest.approx((1 / gamma, 1), rel=0.01)
    assert limits() == [1000000, 1500000]


def test_the_clock_comes_back_after_kill_9_and_is_not_touched_without_leave(mecfl, monkeypatch):
    pi_cpufreq()
    Cpufreq(SYS).limit(0.4)
    assert limits() == [600000, 600000]
    assert Cpufreq(SYS).top_hz == 1.5e9
    assert limits() == [1000000, 1500000]

    monkeypatch.setattr(os, "access", lambda path, *_, **__: "scaling" not in str(path))
    assert "sudo chown" in mecfl("calibrate seconds=0.1 sysfs=sys meter=none").out
    mecfl("invite pi host=127.0.0.1")
    assert (
        "sudo chown"
        in mecfl(
            "device join=pi.join profile=profile.json budget_j=1 cpufreq=true sysfs=sys", status=2
        ).err
    )


def test_estimates_follow_speed_and_link():
    hardware = Hardware(
        cpu_hz=1e9, budget_j=1, tx_power_w=0.2, cycles_per_byte=100, capacitance=1e-27
    )
    rate_bps = 1e6
    for _ in range(25):  # the truth: 300 cycles a byte, and a link of 20 Mbit/s
        planned_s = 8e6 / rate_bps
        effort = Effort(1e6, 0.3, 1e9, 10**6, rate_bps, planned_s, max(planned_s, 0.4))
        hardware = learn(hardware, effort, train_j=None)
        rate_bps = hardware.link_bps
    assert (hardware.cycles_per_byte, hardware.capacitance) == pytest.approx(
        (300, 1e-27), rel=1e-3, abs=0
    )
    assert 2e7 <= rate_bps <= 2e7 * 1.45


def test_a_calibrated_device_beside_an_emulated_one(mecfl, net):
    """A meter that reads 30% above the profile, a battery that runs low, and a signal."""
    pi_cpufreq()
    files("class/power_supply/BAT0", type="Battery", status="Discharging", capacity=80)
    files("class/hwmon/hwmon0", name="ina219", power1_input=2 * 10**6)
    said = mecfl("calibrate model=cnn seconds=0.5 sysfs=sys").out
    assert "Meter ina: in use" in said
    assert "Power, measured: 2.00 W idle" in said
    profile = json.loads(Path("profile.json").read_text())
    assert profile["capacitance"] * 1.5e9**3 == pytest.approx(5)
    files("class/hwmon/hwmon0", power1_input=int((2 + 5 * 1.3) * 10**6))

    full_j = 5 * 1200 * 785 * profile["cycles_per_byte"] / 1.5e9
    real = f"profile=profile.json sysfs=sys reserve=0.2 budget_j={full_j / 2}"
    device, _ = net.device("d00", real), net.device("d01", "")
    server = net.server(
        "model=cnn policy=optimal cell.devices=2 rounds=9999 stop.epsilon=null",
        "cost.cycles_per_byte=100",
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
    assert rows[-1]["capacitance"] > 1.15 * rows[0]["capacitance"]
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


def test_a_meter_that_reads_high_brings_spending_back_within_budget():
    hardware = Hardware(
        cpu_hz=1e9, budget_j=1, tx_power_w=0.2, cycles_per_byte=100, capacitance=1e-26
    )
    spent = []
    for _ in range(5):
        trained_bytes = hardware.budget_j / (hardware.capacitance * 100 * 1e18)
        spent.append(1.3e-26 * 100 * trained_bytes * 1e18)
        effort = Effort(trained_bytes, trained_bytes / 1e7, 1e9, 0, 1, 0, None)
        hardware = learn(hardware, effort, train_j=spent[-1])
    assert spent == pytest.approx([1.3, 1, 1, 1, 1])
