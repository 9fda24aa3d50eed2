"""Near and far devices on a link, and signal logs that name their devices."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from harness import ROOT

LTE_BPS, LTE_SNR = 33.7e6, 2 ** (33.7 / 20) - 1
PLAN = "plan cell.link=lte cell.devices=6 rounds=1 policy=optimal"


def rate_bps(distance_m, band_hz=20e6, power_w=0.2):
    snr = min(LTE_SNR * (250 / distance_m) ** 3.76, (1 + LTE_SNR) ** 2 - 1)
    return band_hz * math.log2(1 + snr * (20e6 / band_hz) * (power_w / 0.2))


@pytest.mark.parametrize(
    ("settings", "wanted_bps"),
    [
        ("", LTE_BPS),
        ("cell.distance_m=250", LTE_BPS),
        ("cell.distance_m=400", rate_bps(400)),
        ("cell.distance_m=35", 2 * LTE_BPS),
        ("cell.bandwidth_hz=5e6", rate_bps(250, band_hz=5e6)),
        ("cell.distance_m=400 channel.tx_power_w=0.8", rate_bps(400, power_w=0.8)),
        ("cell.gain_db=-110", 20e6 * math.log2(1 + 200e-11 / (10**-17.4 * 20e6))),
    ],
)
def test_what_is_given_holds_and_the_link_gives_the_rest(mecfl, settings, wanted_bps):
    run = mecfl(f"{PLAN} {settings}")
    assert run.column("rate_bps") == pytest.approx([wanted_bps] * 6)
    assert run.column("tx_power_w") == pytest.approx([1.18 if "0.8" in settings else 0.58] * 6)
    again = mecfl(f"plan --config-dir {run.folder} --config-name config")
    assert (again.devices, again.err, run.err) == (run.devices, "", "")


def test_far_devices_are_slower_and_get_more_of_the_band(mecfl):
    run = mecfl(f"{PLAN} cell.distance_m=[35,500] cell.hardware=pi4 offload.max_exposure=0")
    rates, shares = run.column("rate_bps"), run.column("upload_share")
    assert max(rates) > 3 * min(rates)
    assert np.argsort(rates).tolist() == np.argsort(shares)[::-1].tolist()


def test_shadowing_alone_scatters_the_devices_around_the_links_rate(mecfl):
    rates = mecfl(f"{PLAN} cell.devices=200 cell.shadowing_db=2").column("rate_bps")
    assert np.median(rates) == pytest.approx(LTE_BPS, rel=0.1) and np.ptp(rates) > 1e7


def test_a_listed_gain_holds_and_another_link_brings_its_own_band(mecfl):
    Path("cell.csv").write_text("name,gain_db,cpu_ghz,budget_j\na,-125,1,50\nb,,1,50\n")
    run = mecfl("plan cell.link=lte cell.file=cell.csv rounds=1")
    assert run.column("gain_db")[0] == -125 and run.column("rate_bps")[1] == pytest.approx(LTE_BPS)
    other = mecfl(f"plan --config-dir {run.folder} --config-name config cell.link=lte_m")
    assert other.column("rate_bps")[1] == pytest.approx(375e3)


@pytest.mark.parametrize(
    "held",
    [
        {"distance_m": [400, 500], "shadowing_db": 6},
        {"gain_db": [-130, -125]},
        {"rows": [{"name": "a", "gain_db": -125, "cpu_ghz": 1, "budget_j": 50}]},
    ],
)
def test_a_stored_config_with_a_place_beside_a_link_gives_what_it_gave(mecfl, held):
    shutil.copy(next(ROOT.glob("tests/formats/3/**/config.yaml")), "config.yaml")
    stored = yaml.safe_load(Path("config.yaml").read_text())
    stored["cell"] |= {"link": "lte", "rows": None, "file": None} | held
    stored["channel"] |= {"name": "static", "tx_power_w": 0.5}
    Path("config.yaml").write_text(yaml.safe_dump(stored))
    line = "plan --config-dir . --config-name config rounds=1"
    assert set(np.round(mecfl(line).column("rate_bps"))) == {LTE_BPS}
    if "rows" not in held:
        rates = mecfl(f"{line} cell.distance_m=400").column("rate_bps")
        assert rates == pytest.approx([rate_bps(400)] * len(rates))


def test_each_device_follows_its_own_rows_of_a_signal_log(mecfl):
    rows = (
        f"{t},{name},{level - t}\n"
        for t in range(4)
        for name, level in (("d01", -100), ("D00", -80))
    )
    Path("log.csv").write_text("time,device,RSRP\n" + "".join(rows))
    line = (
        "plan channel=trace channel.path=log.csv channel.reference_dbm=0 rounds=4 stop.epsilon=null"
    )
    run = mecfl(line, "cell.devices=2")
    assert run.column("gain_db", device="d00") == [-80, -81, -82, -83]
    assert run.column("gain_db", device="d01") == [-100, -101, -102, -103]
    assert run.err == "" and "other names" in mecfl(line, "cell.devices=3").err
