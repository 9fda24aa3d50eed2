import os

import pytest
from fake_sysfs import POLICY, SYS, FakeTime, files, limits, pi_cpufreq

from mecfl.client._hardware import clock
from mecfl.client._hardware.clock import Cpufreq, throttled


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
    with throttled(0.7, 1, cpufreq):
        assert limits()[1] <= 0.7 * cpufreq.top_hz / 1000
    # Under heat from the start, the owner's own lower limit cannot be seen.
    assert (
        limits()[1] == cpufreq.top_hz / 1000 == (1500000 if hot_from == "the start" else owners_khz)
    )


@pytest.mark.parametrize("has_cpufreq", [False, True])
@pytest.mark.parametrize("gamma", [1, 0.8, 0.5, 0.2])
def test_work_lasts_one_over_gamma(monkeypatch, gamma, has_cpufreq):
    pi_cpufreq()
    monkeypatch.setattr(clock, "time", fake := FakeTime())
    with throttled(gamma, 1 / gamma, Cpufreq(SYS) if has_cpufreq else None) as throttle:
        for batch in range(1, 201):
            assert limits()[0] <= limits()[1] in (600000, 750000, 1000000, 1500000)
            fake.sleep(0.005 * 1500000 / limits()[1])
            throttle(batch / 200)
    assert fake.now == pytest.approx(1 / gamma, rel=0.01)
    assert throttle.batches == [pytest.approx((0.005, 0.005))] * 200
    assert limits() == [1000000, 1500000]


def test_a_delay_is_not_multiplied_by_one_over_gamma(monkeypatch):
    monkeypatch.setattr(clock, "time", fake := FakeTime())
    with throttled(0.1, 1, None) as throttle:
        for batch in range(1, 11):
            fake.sleep(5 if batch == 1 else 0.01)
            throttle(batch / 10)
    assert fake.now == pytest.approx(5.09)


@pytest.mark.slow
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
