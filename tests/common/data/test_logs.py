"""Windows, the order of rows, and splits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import read_csv
from sensor_logs import OWN, save, tank

from mecfl.common._data import load
from mecfl.common._data.logs.windows import samples_of
from mecfl.common._data.partition import shares_of
from mecfl.common._data.spec import Window
from mecfl.common._settings.learning import DataConfig, PartitionConfig

IID = PartitionConfig(name="iid")


def serials(rows, config):
    """For each window, the first column of its rows, and then its label."""
    x, y = samples_of(rows, Window.of(config)).take(slice(None))
    return np.column_stack([x[:, 0], y]).astype(int)


@pytest.mark.parametrize("split", ["time", "random", "group"])
@pytest.mark.parametrize("seed", range(6))
def test_no_window_spans_two_groups_two_devices_or_the_split(seed, split):
    draw = np.random.default_rng(seed)
    machine = draw.integers(5, size=3000)  # their rows are interleaved
    serial = 10_000 * machine + pd.Series(machine).groupby(machine).cumcount()
    has_label = draw.random(3000) < 0.8
    save(
        pd.DataFrame({"serial": serial, "machine": machine, "y": serial.where(has_label)}), "a.csv"
    )
    window, stride, horizon = draw.integers(1, 6, 3).tolist()
    config = DataConfig(
        name="auto", path="a.csv", task="regression", group="machine", split=split,
        window=window, stride=stride, horizon=horizon,
    )  # fmt: skip
    training = load.training_set(config, hold_out=True)
    shares = shares_of(training, [10**8] * 3, IID, Window.of(config), seed)
    parts = [load.test_set(config, hold_out=True), *map(training.subset, shares)]
    held = [serials(part, config) for part in parts]
    for windows in held:
        assert len(windows)
        assert (np.diff(windows) == [1] * (window - 1) + [horizon]).all()
        assert set(windows[:, -1]) <= set(serial[has_label])
    assert len(set().union(*map(np.unique, held))) == sum(len(np.unique(one)) for one in held)
    tested, trained = np.unique(held[0]), np.unique(np.concatenate(held[1:]))
    if window > 1:
        assert set(trained) & set(serial[~has_label])
    if split == "group":
        assert not set(tested // 10_000) & set(trained // 10_000)
    if split == "time":
        assert all(
            tested[tested // 10_000 == m].min() > trained[trained // 10_000 == m].max()
            for m in range(5)
        )


TIMES = {
    "iso": lambda t: {"time": t},
    "zoned": lambda t: {"time": t.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")},
    "day first": lambda t: {"time": t.dt.strftime("%d/%m/%Y %H:%M")},
    "month first": lambda t: {"time": t.dt.strftime("%m/%d/%y %I:%M %p")},
    "two columns": lambda t: {"day": t.dt.strftime("%d.%m.%Y"), "at": t.dt.strftime("%H.%M.%S")},
    "time of day": lambda t: {"clock": t.dt.strftime("%H:%M")},
    "unix": lambda t: {"Timestamp (ms)": (t - pd.Timestamp(0)) // pd.Timedelta("1ms")},
}


@pytest.mark.parametrize("form", TIMES)
@pytest.mark.parametrize("order", [1, -1])
def test_a_time_column_sets_the_order_and_shows_pauses(caplog, form, order):
    kept = tank(500).drop(range(300, 330))
    columns = TIMES[form](kept.time) | {"serial": kept.index, "y": kept.index}
    save(pd.DataFrame(columns)[::order], "a.csv")
    config = DataConfig(name="auto", path="a.csv", task="regression", window=4, stride=1)
    rows = load.training_set(config, hold_out=False)
    assert samples_of(rows, Window.of(config)).y.tolist() == [*range(3, 300), *range(333, 500)]
    assert "shows 1 long pause(s)" in caplog.text
    assert ("out of order" in caplog.text) == (order == -1)


def test_a_clock_that_is_set_back_is_a_break_and_a_duration_is_no_time(caplog):
    config = DataConfig(name="auto", path="a.csv", task="regression", window=3, stride=1)
    save(pd.DataFrame({"time": np.arange(200) % 100, "y": range(200)}), "a.csv")
    assert len(samples_of(load.training_set(config, hold_out=False), Window.of(config))) == 196
    assert "1 row(s) out of order, the first at row 101" in caplog.text
    save(pd.DataFrame({"time": np.random.default_rng(0).random(200), "y": range(200)}), "a.csv")
    rows = load.training_set(config, hold_out=False)
    assert (rows.about.time, rows.y.tolist()) == (None, list(range(200)))


def test_a_row_of_totals_is_no_reading(caplog):
    save(tank(100), "a.csv")
    Path("a.csv").write_text(Path("a.csv").read_text() + "Total,3.5,50123\n")
    config = DataConfig(name="auto", path="a.csv", task=None, window=2)
    assert len(load.training_set(config, hold_out=False)) == 100
    assert (
        "1 row(s) with no time in the column 'time' are left out, the first at row 101"
        in caplog.text
    )


@pytest.mark.slow
def test_a_random_split_of_a_drifting_log_is_warned_of(mecfl):
    draw = np.random.default_rng(0)
    table = pd.DataFrame(draw.normal(size=(1500, 8)).cumsum(0)).add_prefix("s")
    save(table.assign(label=np.repeat(draw.permutation(["on", "off"] * 15), 50)), "a.csv")
    line = f"{OWN} data.path=a.csv model=mlp"
    flattered, honest = mecfl(line, "report=true"), mecfl(line, "data.split=time")
    for text in (flattered.out, (flattered.folder / "report.html").read_text()):
        assert "probably too good" in text
    assert honest.summary["split"] == "time" and "too good" not in honest.out
    assert honest.summary["accuracy"] < flattered.summary["accuracy"] - 0.1


def test_a_folder_of_recordings_is_tested_on_whole_ones_and_conv1d_sees_the_rhythm(mecfl):
    for seed in range(6):
        draw = np.random.default_rng(seed)
        is_fast = np.repeat(draw.permutation([0, 1] * 5), 160)
        swing = np.sin(np.cumsum(np.where(is_fast, 1.2, 0.3))) + draw.normal(0, 0.1, 1600)
        save(pd.DataFrame({"x": swing, "gait": is_fast})[: 1600 if seed else 9], f"logs/p{seed}")
    Path("logs/README").write_text("Six people.")
    line = f"{OWN} data.path=logs partition=files data.window=16 model=conv1d data.split=group"
    run = mecfl(line, "data.test_share=0.4")
    assert "all rows of 2 of the 6 files" in run.out
    assert not [name for name in run.column("device") if f"'{name}'" in run.summary["test_set"]]
    assert run.summary["accuracy"] > 0.9


def test_validation_follows_the_split():
    save(tank(1000).assign(level=range(1000)), "a.csv")
    config = DataConfig(name="auto", path="a.csv", task=None, split="time", validation=True)
    assert load.training_set(config, hold_out=True).y.tolist() == list(range(640))
    assert load.test_set(config, hold_out=True).y.tolist() == list(range(640, 800))


def test_a_forecast_beats_the_last_value_and_says_which_row_it_is_for(mecfl):
    save(tank(1500), "a.csv")
    run = mecfl(f"{OWN} data.path=a.csv data.window=3 data.stride=1 data.horizon=1 rounds=6")
    tested = pd.read_csv("a.csv").level[1202:]
    assert run.summary["last_value_mae"] == pytest.approx(tested.diff().abs().mean())
    assert run.summary["r2"] > 0.97 > run.summary["last_value_r2"]

    new = save(tank(80, seed=1).drop(range(30, 50))[["level", "time", "inflow"]], "new.csv")
    assert "repeating the last value" in mecfl(f"predict {run.folder} new.csv out=p.csv").out
    guesses = read_csv(Path("p.csv"))
    assert [g["last_row"] for g in guesses] == [*range(3, 31), *range(33, 61)]
    assert [g["row"] for g in guesses] == [*range(4, 31), None, *range(34, 62)]
    for guess in guesses[:20]:
        assert guess["prediction"] == pytest.approx(new.level[guess["row"] - 1], abs=10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.stride=2", "data.stride goes with data.window"),
        ("data.window=60", "the test set has no 60 rows in a row"),
        ("data.split=group", "needs data.group"),
        ("data.group=who", "data.group: "),
        ("model=conv1d", "add data.window"),
        ("train.class_weights=balanced", "does not go with regression"),
        ("data.label=[inflow,level]", "one label, and not several"),
        ("data.label=time data.task=regression", "regression needs numbers"),
    ],
)
def test_settings_that_do_not_fit_a_log_are_refused_by_name(mecfl, settings, message):
    save(tank(250), "a.csv")
    assert message in mecfl(f"{OWN} data.path=a.csv {settings}", status=2).err
