"""An owner's good model outlasts bad runs, and a board says when it was slowed."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fake_sysfs import POLICY, SYS, files
from harness import read_csv
from owners import Owners, server_line

from mecfl.client._hardware.clock import Cpufreq
from mecfl.client._hardware.throttling import causes
from mecfl.client._home import folder
from mecfl.common._learning.model_card import newest

GOOD = "method=fedadam rounds=25 aggregation.lr=0.1 aggregation.ema=0"
BAD = "method=fedadam rounds=2 aggregation.lr=3 aggregation.ema=0"


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    draw = np.random.default_rng(0)
    table = pd.DataFrame(draw.normal(size=(400, 2)), columns=["a", "b"])
    table["kind"] = np.where(table.a + draw.normal(0, 1, 400) > 0, "up", "down")
    table.assign(y=5000 + table.b + draw.normal(0, 0.5, 400)).to_csv("a.csv", index=False)

    def run(line, owner="install=better"):
        grid = Owners(net, monkeypatch, {"pi": f"data.path=a.csv disclose=true out=mine {owner}"})
        result = mecfl(f"{server_line(net)} experiment=own cell.devices=1 {line}")
        result.farewell = grid.replies[-1][2]
        return result

    return run


def model(place="mine"):
    return Path(place, "model.pt").read_bytes()


@pytest.mark.parametrize("label", ["y", "kind"])
def test_a_clearly_worse_model_is_not_installed_and_the_server_is_not_told(serve, label):
    first = serve(f"{GOOD} data.label={label}")
    good = model()
    bad = serve(f"{BAD} data.label={label}")
    assert model() == good and "clearly worse" in bad.out
    assert bad.farewell.content == first.farewell.content
    serve(f"{GOOD} data.label={label} seed=1")
    assert model() != good == model("mine/previous")
    assert [row["installed"] for row in read_csv(Path("mine/receipts.csv"))] == [
        "new",
        "kept",
        "new",
    ]


def test_a_model_for_another_task_is_installed_and_the_earlier_one_still_predicts(serve, mecfl):
    serve(f"{GOOD} data.label=y")
    good = model()
    assert "other columns or classes" in serve(f"{BAD} data.label=kind").err
    assert model("mine/previous") == good != model()
    mecfl("predict mine/previous a.csv out=guesses.csv")
    assert 4995 < pd.read_csv("guesses.csv").iloc[:, -1].mean() < 5005


def test_by_default_any_model_is_installed_but_an_owners_own_previous_folder_stays(serve):
    serve(GOOD, "")
    Path("mine/previous").mkdir()
    Path("mine/previous/model.pt").write_text("the owner's")
    good = model()
    assert "is not mecfl's" in serve(BAD, "").err
    assert model() != good and model("mine/previous") == b"the owner's"


def test_a_kill_at_any_step_of_a_delivery_leaves_whole_models(serve, monkeypatch):
    serve(GOOD)
    card, replace = Path("mine/model.json").read_bytes(), Path.replace
    for last_step in range(12):
        steps, place = iter(range(last_step)), Path(f"killed{last_step}")
        for content in (b"oldest", b"good"):
            folder.keep_model(place, content, card)

        def dying(draft, path, steps=steps):
            if next(steps, None) is None:
                raise SystemExit
            return replace(draft, path)

        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Path, "replace", dying)
            folder.keep_model(place, b"new", card)
        readable = model(newest(place))
        folder.prepare(place)
        assert model(place) == readable
        assert {path.name for path in place.glob("[!.]*")} == {"model.json", "model.pt", "previous"}
        assert (model(place), model(place / "previous")) in [
            (b"good", b"oldest"),
            (b"good", b"good"),
            (b"new", b"good"),
        ]


@pytest.mark.parametrize(
    ("flags", "at_start", "found"),
    [
        (0x50000, 0x50000, set()),
        (0x50005, 0x50000, {"low voltage"}),
        (0x50000, 0, {"low voltage"}),
        (0xE0008, 0xE0000, {"heat"}),
        (0x40004, 0, {"heat"}),
        (0x70007, 0, {"heat", "low voltage"}),
    ],
)
def test_the_firmwares_flags_tell_heat_from_low_voltage(flags, at_start, found):
    assert causes(flags, at_start) == found


def test_a_receipt_says_that_heat_has_slowed_the_board(serve, monkeypatch, tmp_path):
    (tmp_path / "vcgencmd").write_text("#!/bin/sh\necho throttled=0x80008\n")
    (tmp_path / "vcgencmd").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert "Slowed by heat" in serve("rounds=2").out
    assert read_csv(Path("mine/receipts.csv"))[0]["slowed_by"] == "heat"


def test_a_boost_above_the_steps_is_not_taken_for_the_top_clock():
    files(
        POLICY.relative_to(SYS),
        cpuinfo_min_freq=1500000,
        cpuinfo_max_freq=3740000,
        scaling_min_freq=1500000,
        scaling_max_freq=3740000,
        scaling_available_frequencies="2800000 2100000 1500000",
    )
    cpufreq = Cpufreq(SYS)
    assert (cpufreq.top_hz, cpufreq.around(0.8)) == (2.8e9, (0.75, 1))


@pytest.mark.parametrize(
    ("owner", "threads"), [("", 1), ("profile=pi4", 3), ("profile=pi4 threads=2", 2)]
)
def test_a_device_trains_on_its_profiles_threads_within_its_cores(
    serve, monkeypatch, owner, threads
):
    used = []
    monkeypatch.setattr("mecfl.client._building.cores", lambda: 3)
    monkeypatch.setattr("mecfl.client._building.use_threads", used.append)
    serve("rounds=1", owner)
    assert set(used) == {threads}
