"""Bad readings, odd devices, spellings, rare classes and giveaways."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import read_csv
from sensor_logs import DIVIDED, OWN, greenhouse, save

from mecfl.common._data.load import training_set
from mecfl.common._data.spec_from_data import describe
from mecfl.common._settings.learning import DataConfig


def spec_of(table, **settings):
    save(table, "a.csv")
    config = DataConfig(name="auto", path="a.csv", **settings)
    return describe(training_set(config, hold_out=False), config)


def test_clean_data_gets_no_note_and_no_warning(mecfl):
    save(greenhouse(600).sort_values("state", kind="stable"), "a.csv")
    run = mecfl(OWN, "data.path=a.csv")
    assert (run.err, run.summary["warnings"], run.summary["split"]) == ("", [], "random")
    assert "Test set: a random 20% of the rows" in run.out


@pytest.mark.parametrize(
    "bad", [{7: 65535}, {1: 3e4, 2: -8e5, 3: 4e9}, dict.fromkeys(range(0, 300, 6), -200)]
)
def test_no_handful_of_values_sets_a_columns_scale(bad):
    table = greenhouse(300)
    clean = table.heat.drop(list(bad))
    table.loc[list(bad), "heat"] = list(bad.values())
    spec = spec_of(table)
    assert (spec.mean[0], spec.scale[0]) == pytest.approx((clean.mean(), clean.std(ddof=0)), 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_columns_keep_their_scale(seed):
    draw = np.random.default_rng(seed)
    is_fault = draw.random(2000) < 0.03
    table = pd.DataFrame(
        {
            "skewed": draw.lognormal(0, 1.5, 2000),
            "mostly_0": draw.exponential(5000, 2000) * (draw.random(2000) < 0.08),
            "flag": draw.random(2000) < 0.005,
            "signed": draw.choice([-1, 0, 1], 2000),
            "tells_the_label": draw.normal(size=2000) + 1000 * is_fault,
        }
    ).astype(float)
    spec = spec_of(table.assign(label=is_fault))
    assert spec.scale == pytest.approx(table.std(ddof=0).tolist(), 1e-3)


@pytest.mark.parametrize("tests", ["", "data.test_path=clean.csv"])
def test_a_code_for_a_gap_is_named_and_does_no_harm(mecfl, tests):
    table = greenhouse(900)
    save(table.assign(heat=table.heat.mask(table.index % 25 == 0, -9999)), "a.csv")
    save(greenhouse(200, seed=1), "clean.csv")
    run = mecfl(f"{OWN} data.path=a.csv {tests}")
    assert "36 value(s) far from all others in the column 'heat': -9999" in run.err
    assert "data.missing=[-9999]" in run.err
    assert run.summary["accuracy"] > 0.92


def test_named_codes_are_gaps_in_features_labels_and_predictions(mecfl):
    table = greenhouse(400).astype({"heat": object})
    table.loc[:9, "heat"], table.loc[10:14, "light"] = "ERR", -1
    table.loc[15:17, "state"] = "err"
    save(table, "a.csv")
    assert "data.missing=[CODE]" in mecfl(OWN, "data.path=a.csv", status=2).err
    run = mecfl(OWN, "data.path=a.csv", "data.missing=[ERR,-1]")
    assert "Gaps: 15 missing values" in run.out
    assert "3 row(s) with no label" in run.err
    assert list(run.summary["recall"]) == ["ajar", "open", "shut"]
    Path("b.csv").write_text("heat,light,bed\nERR,-1,back\n,,back\n19,400,back\n")
    mecfl(f"predict {run.folder} b.csv out=p.csv")
    coded, empty, _ = read_csv(Path("p.csv"))
    assert coded == empty


@pytest.mark.parametrize(
    ("change", "fault"),
    [(lambda heat: heat * 1.8 + 32, "far from"), (lambda heat: np.nan, "no|empty")],
)
def test_a_device_or_a_file_with_an_odd_column_is_named(mecfl, change, fault):
    for seed, name in enumerate("abc"):
        save(greenhouse(200, seed), f"logs/{name}.csv")
    clean = mecfl(DIVIDED, "data.path=logs", "partition=files", "rounds=1")
    assert clean.err == mecfl(f"predict {clean.folder} logs/c.csv out=p.csv").err == ""
    save(greenhouse(200).assign(heat=lambda table: change(table.heat)), "logs/c.csv")
    said = mecfl(DIVIDED, "data.path=logs", "partition=files", "rounds=1").err
    assert "on the device 'c', the column 'heat' is" in said
    assert said.count("note:") == 1
    predicted = mecfl(f"predict {clean.folder} logs/c.csv out=p.csv").err
    for note in (said, predicted):
        assert "the column 'heat'" in note
        assert any(word in note for word in fault.split("|"))


def test_files_that_spell_and_order_things_otherwise_agree(mecfl):
    table = greenhouse(200)
    save(table, "logs/a.csv")
    other = table.assign(state=table.state.str.upper(), bed=table.bed + ".")
    save(other[["state", "bed", "light", "heat"]], "logs/b.csv")
    run = mecfl(DIVIDED, "data.path=logs", "partition=files")
    assert "in 3 classes" in run.out
    assert "'bed', with 2 values" in run.out
    mecfl(f"predict {run.folder} logs out=p.csv")
    guesses = pd.read_csv("p.csv").set_index(["file", "row"])
    pd.testing.assert_frame_equal(guesses.loc["a.csv"], guesses.loc["b.csv"])

    save(pd.concat([table, other]), "logs/b.csv")
    apart = mecfl(DIVIDED, "data.path=logs", "partition=files", "rounds=1")
    assert "in 6 classes" in apart.out
    assert "'bed', with 4 values" in apart.out


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda t: pd.get_dummies(t, columns=["state"], dtype=int), "'state_ajar', 'state_open'"),
        (
            lambda t: t.assign(label=t.state, state=t.state.map({"shut": 7, "ajar": 2, "open": 4})),
            "'state'",
        ),
        (lambda t: t.assign(total=t.heat + t.light), "'heat', 'light'"),
    ],
)
def test_columns_that_give_the_label_away_are_named(mecfl, make, named):
    save(make(greenhouse(400)), "a.csv")
    run = mecfl(OWN, "data.path=a.csv", "rounds=1")
    assert f"follows exactly from the column {named}," in run.out


def test_rare_classes_can_be_weighted_and_the_run_suggests_it(mecfl):
    draw = np.random.default_rng(0)
    is_fault = draw.random(3000) < 0.04
    table = pd.DataFrame(draw.normal(size=(3000, 2)) + 1.3 * is_fault[:, None], columns=["a", "b"])
    save(table.assign(label=np.where(is_fault, "fault", "ok")), "a.csv")
    plain = mecfl(OWN, "data.path=a.csv", "rounds=6")
    assert "train.class_weights=balanced" in plain.out
    weighted = mecfl(OWN, "data.path=a.csv", "rounds=6", "train.class_weights=balanced")
    assert min(weighted.summary["recall"].values()) > 0.6
    assert "no better" not in weighted.out
