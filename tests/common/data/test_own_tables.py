"""Tables as they are published: what is understood of them, and what is refused."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import write_flowers, write_pets

from mecfl.common._data.align import aligned
from mecfl.common._data.load import training_set
from mecfl.common._data.spec_from_data import describe
from mecfl.common._errors import InputError
from mecfl.common._settings.learning import DataConfig

OWN = "run experiment=own rounds=3 cell.devices=2"


def read(path, **settings):
    config = DataConfig(name="auto", path=path, **settings)
    data = training_set(config, hold_out=False)
    spec = describe(data, config)
    x, y = aligned(data, spec, "mine", "theirs").take(slice(None))
    return spec, x.tolist(), [spec.classes[label] for label in y]


def write(text, name="a.csv"):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    ("text", "columns", "rows"),
    [
        ("5.1,3.5,a\n4.9,3,b\n4.7,3.2,a\n\n", ("1", "2"), 3),
        ("6,148,1\n1,85,0\n8,183,1\n", ("1", "2"), 3),
        ("|A comment\n39, State, a\n50, Self, b\n38, State, a\n53, Self, a\n", ("1", "2"), 4),
        ("lo,hi,y\nhi,hi,n\nlo,lo,y\nhi,lo,n\n", ("1", "2"), 4),
        ("size,wind,play\nlo,hi,y\nhi,hi,n\nlo,lo,y\nhi,lo,n\n", ("size", "wind"), 4),
        (
            "400,410,420,class\n.5,.3,.1,a\n.2,.1,.4,b\n.1,.1,.3,a\n.2,.7,.4,b\n",
            ("400", "410", "420"),
            4,
        ),
        ("0,1,label\n5,3,1\n2,1,0\n7,7,1\n", ("0", "1"), 3),
        ("40,38,36,kind\n5,3,1,0\n2,1,4,1\n7,7,1,0\n", ("40", "38", "36"), 3),
        ("x,y,kind\nm,s,-\n5,3,a\n2,1,b\n7,7,a\n1,1,b\n", ("x", "y"), 4),
        (",,a\n5,3,a\n2,1,b\n7,7,a\n1,1,b\n", ("1", "2"), 5),
        ("Sensor export\na,b,my class\n.1,.2,class 0\n.3,.4,class 1\n", ("a", "b"), 2),
        ("0,1,2\n5,3,1\n2,1,0\n7,7,1\n", ("0", "1"), 3),
        ('"u","v","y"\n"1",5,3,a\n"2",2,1,b\n"3",2,2,b\n', ("u", "v"), 3),  # R's row names
        ("# u v y\n5  3\ta\n 2 1 b\n", ("u", "v"), 2),
        ("Trial 7,,\nu,label,v\n5,a,3\n2,b,1\n", ("u", "v"), 2),
        ("u,v,w,y\ncm,kg,s,-\n5,3,1,a\n2,1,1,b\n2,2,1,a\n2,2,1,b\n", ("u", "v", "w"), 4),
        ("u;v;y\n5,5;3,25;a\n2,1;1,5;b\n", ("u", "v"), 2),
    ],
)
def test_the_header_is_found_and_no_row_is_lost(text, columns, rows):
    spec, x, _ = read(write(text))
    assert (spec.columns, len(x)) == (columns, rows)


def test_settings_overrule_the_guesses():
    write("6,148,1\n1,85,0\n8,183,1\n")
    assert read("a.csv", label="1")[2] == ["6", "1", "8"]
    assert read("a.csv", label="-1", ignore=["2"])[1:] == ([[6], [1], [8]], ["1", "0", "1"])
    assert read("a.csv", header=True)[0].columns == ("6", "148")
    assert read("a.csv", categories=["1"])[0].categories == {"1": ("1", "6", "8")}


def test_categories_gaps_and_columns_that_are_left_out(caplog):
    rows = [
        f"p{i},{i % 28 + 1}/3/2026,{['Red', 'blue', 'red ', '?'][i % 4]},{i or ''},{i % 2}"
        for i in range(12)
    ]
    spec, x, _ = read(write("\n".join(["name,day,colour,size,label", *rows])))
    assert (spec.columns, spec.categories) == (("colour", "size"), {"colour": ("blue", "Red")})
    assert x[:4] == [[0, 1, 6], [1, 0, 1], [0, 1, 2], [0, 0, 3]]  # 6 is the mean of 1 to 11
    assert "of dates or times: 'day'" in caplog.text
    assert "in most rows (such as 'p0'): 'name'" in caplog.text


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%d/%m/%Y",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%H:%M",
    ],
)
def test_a_date_is_left_out_in_any_spelling_even_if_it_has_few_values(spelling):
    days = pd.to_datetime(["2026-03-01", "2026-03-02"] * 10).strftime(spelling)
    pd.DataFrame({"day": days, "a": range(20), "label": [0, 1] * 10}).to_csv("a.csv", index=False)
    assert read("a.csv")[0].columns == ("a",)


def test_numbers_and_a_common_word_make_a_category_but_a_stray_word_is_refused_in_every_column():
    doors = ["2", "3", "4.0", "5more"] * 10
    spec, *_ = read(write("doors,label\n" + "".join(f"{d},{d < '4'}\n" for d in doors)))
    assert spec.categories == {"doors": ("2", "3", "4", "5more")}

    rows = [[i, i, i, i % 2] for i in range(40)]
    rows[7][0], rows[9][2], rows[30][2] = "oops", "12 kg", "#DIV/0!"
    pd.DataFrame(rows, columns=[*"abc", "label"]).to_csv("a.csv", index=False)
    with pytest.raises(
        InputError, match=r"line 9, column a: 'oops'.*line 11, column c: '12 kg'.*1 more"
    ):
        read("a.csv")


def test_every_format_gives_the_same_samples():
    write_pets("a.csv", 60, seed=0)
    frame = pd.read_csv("a.csv", parse_dates=["seen"])
    frame.astype({"coat": "category"}).sample(frac=1, random_state=0).sort_index().to_parquet(
        "a.parquet"
    )
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"About": ["Our pets"]}).to_excel(book, sheet_name="Cover", index=False)
        frame.to_excel(book, sheet_name="Pets", index=False, startrow=2, startcol=1)
    attributes = "name string\n@attribute seen date\n@ATTRIBUTE 'coat' {a, b}\n@attribute mass real"
    rows = frame.to_csv(header=False, index=False, na_rep="?", quotechar="'", quoting=2)
    write(
        f"% Pets\n@relation p\n@attribute {attributes}\n@attribute kind{{a}}\n"
        f"@data\n% Rows\n{rows}",
        "a.arff",
    )
    Path("packed").write_bytes(gzip.compress(Path("a.arff").read_bytes()))
    for name in ("a.parquet", "a.xlsx", "a.arff", "packed"):
        assert read(name) == read("a.csv"), name
    with pytest.raises(InputError, match="has 'Cover', 'Pets'"):
        read("a.xlsx", sheet="Dogs")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'[\n{"a": 1}]', "is JSON; "),
        (b"[[1, 2], [3, 4]]", "is JSON; "),
        (b"<html>", "XML or a web page"),
        (b"MATLAB 5.0 MAT-file, Platform: posix\0\1IM", "a MATLAB .mat file"),
        (b"RIFF$\0\0\0WAVEfmt ", "WAV audio"),
        (b"@relation r\n@attribute a relational\n@attribute t real\n@end a\n", "relational ARFF"),
        (b"\x89PNG\r\n\x1a\n\0\0 and so on", "not a text file"),
        (b"PAR1 and no more", "as Parquet"),
        (gzip.compress(b"a,label\n1,2\n" * 99, mtime=0)[:-9], "damaged or cut short"),
        (b"\x89HDF\r\n\x1a\n\0\0 and so on", "an HDF5 file"),
        (b"@relation r\n@attribute a real\n@data\n{0 1}\n", "sparse ARFF"),
        (b"", "has no samples"),
        (b"a,label\n", "has no samples"),
        (b"label\n1\n2\n", "no feature column"),
    ],
)
def test_what_is_no_table_is_refused_by_name(mecfl, content, message):
    Path("file").write_bytes(content)
    assert message in mecfl(OWN, "data.path=file", status=2).err


def test_a_run_says_what_it_understood_and_learns(mecfl):
    write_pets("pets.csv", 2000, seed=0)
    run = mecfl(OWN, "data.path=pets.csv", "cell.devices=1")
    for line in (
        "1,600 training and 400 test samples",
        "Header: found",
        "Label: the column 'kind', the last",
        "Categories: 'coat', with 3 values",
        "Gaps: 200 missing values, in 'mass'",
    ):
        assert line in run.out
    assert (run.summary["accuracy"], run.summary["train_samples"]) == (1, 1600)


def test_test_labels_that_are_spelt_a_little_otherwise_are_the_same_classes(mecfl):
    write_flowers("train.csv", 300, seed=0)
    write_flowers("test.csv", 90, seed=1)
    write(
        Path("test.csv").read_text().replace("rose", "Rose.").replace("lily", " li ly"), "test.csv"
    )
    for paths in ("data.path=train.csv data.test_path=test.csv", "data.path=."):
        run = mecfl(f"{OWN} {paths}")
        assert "'Rose.', 'li ly' count as 'rose', 'lily'" in run.err
        assert (list(run.summary["recall"]), run.summary["test_samples"]) == (
            ["iris", "lily", "rose"],
            90,
        )
        assert run.summary["accuracy"] > 0.95


@pytest.mark.parametrize("name", ["clock.csv", "clock.npz"])
def test_unix_times_keep_their_signal(mecfl, name):
    y = np.arange(400) % 2
    stamps = 1_700_000_000 + 30 * y + np.arange(400) % 19
    pd.DataFrame({"stamp": stamps, "label": y}).to_csv("clock.csv", index=False)
    np.savez("clock.npz", x=stamps, y=y)
    assert mecfl(OWN, f"data.path={name}").summary["accuracy"] == 1


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda draw: draw.uniform(50, 900, 500).round(2), "set data.task=regression"),
        (lambda draw: draw.integers(50, 900, 500), "set data.task=regression"),
        (lambda draw: [f"person {i}" for i in range(500)], "names, ids or dates"),
    ],
)
def test_labels_that_are_no_classes_are_refused(mecfl, labels, message):
    pd.DataFrame({"a": range(500), "b": labels(np.random.default_rng(0))}).to_csv(
        "a.csv", index=False
    )
    assert message in mecfl(OWN, "data.path=a.csv", "data.task=classification", status=2).err


@pytest.mark.slow
def test_a_model_that_only_knows_the_majority_is_called_that(mecfl):
    draw = np.random.default_rng(0)
    labels = ["fault"] * 30 + ["ok"] * 970
    pd.DataFrame({"noise": draw.normal(size=1000), "label": labels}).to_csv("a.csv", index=False)
    run = mecfl(OWN, "data.path=a.csv", "report=true")
    assert "always answering 'ok' scores the same, 97.0%" in run.out
    assert "fault 0%, ok 100%" in run.out
    expected = {
        "majority_accuracy": 0.97,
        "balanced_accuracy": 0.5,
        "recall": {"fault": 0, "ok": 1},
    }
    assert expected.items() <= run.summary.items()
    assert run.summary["confusion"]["counts"] == [[0, 6], [0, 194]]
    assert "Confusion matrix" in (run.folder / "report.html").read_text()
    assert mecfl("run", f"resume={run.folder}").summary["recall"] == expected["recall"]


def test_data_that_comes_divided_sets_the_devices(mecfl):
    write_flowers("all.csv", 300, seed=0)
    frame = pd.read_csv("all.csv")
    frame.insert(0, "who", np.repeat(["zoe", "10", "9"], [150, 100, 50]))
    frame.to_csv("all.csv", index=False)
    Path("people").mkdir()
    for who, own in frame.groupby("who"):
        order = ["Tiny", "mass", "Height mm"][:: 1 if who == "9" else -1]
        own[[*order, "Kind"]].to_csv(f"people/{who}.csv", index=False)
    Path("people/README.txt").write_text("Three people.")
    np.savez("all.npz", x=frame.iloc[:, 1:4], y=list(frame["Kind"]), who=list(frame["who"]))
    write_flowers("test.csv", 60, seed=1)

    by_column = "partition=column partition.column=who"
    for line in (f"data.path=all.csv {by_column}", "data.path=people partition=files"):
        run = mecfl(f"run experiment=own rounds=2 data.test_path=test.csv {line}")
        assert run.column("device", round=1) == [10, 9, "zoe"]
        assert run.column("samples", round=1) == [100, 50, 150]
        assert run.model["weight"].shape == (3, 3)
    run = mecfl(f"run experiment=own rounds=1 data.path=all.npz {by_column} cell.samples=60")
    assert run.column("samples")[::2] == [60, 60]
    assert len(mecfl("run rounds=2", f"resume={run.folder}").rounds) == 2
    assert "add partition=files" in mecfl(OWN, "data.path=people", status=2).err


def test_a_long_read_shows_progress(mecfl, monkeypatch):
    monkeypatch.setattr("mecfl.common._data.cache._PROGRESS_S", 0)
    write_flowers("a.csv", 90, seed=0)
    assert "a.csv: 90 samples so far" in mecfl(OWN, "data.path=a.csv").err


@pytest.mark.parametrize("form", ["${}", "({})", "{}-"])
def test_a_column_of_amounts_in_an_accountants_spelling_is_refused_and_not_dropped(form):
    rows = "".join(f"{form.format(i + 0.5)},{i},{i % 2}\n" for i in range(30))
    with pytest.raises(InputError, match=r"line 2, column mass: .* is not a number"):
        read(write(f"mass,age,label\n{rows}"))


def test_a_line_that_is_longer_than_any_one_value_may_be():
    frame = pd.DataFrame(np.arange(3 * 2500).reshape(3, -1)).add_prefix("a long name " * 5)
    frame.assign(label=[0, 1, 0]).to_csv("a.csv", index=False)
    assert read("a.csv", label="label")[0].shape == (2500,)
