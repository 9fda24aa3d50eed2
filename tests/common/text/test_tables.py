import gzip
import re
from pathlib import Path

import numpy as np
import pytest

from mecfl.common._cost.devices import device_rows
from mecfl.common._cost.signal_logs import read_logs
from mecfl.common._data.align import aligned
from mecfl.common._data.load import training_set
from mecfl.common._data.spec_from_data import describe
from mecfl.common._errors import InputError
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate
from mecfl.common._settings.learning import DataConfig
from mecfl.common._settings.schema import Config


def read_log(path, column=None):
    (log,) = read_logs(path, column).values()
    return log


CELL = "name,gain_db,cpu_ghz,budget_j,samples\ncafé,-111.35,1.426,56.3,1200\npi,-99.5,0.8,7,300\n"
LOG = "Timestamp,RSRP,Speed\nt1,-99.5,1.25\nt1,-80,1\nt2,-,1\nt3,-200,1\nt4,-101,1\n"
DATA = "width,height cm,label\n1.5,1200.25,été\n-2,0.125,hiver\n"

FORMS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: t.encode("cp1252"),
    "semicolons and decimal commas": lambda t: t.replace(",", ";").replace(".", ",").encode(),
    "semicolons": lambda t: ("sep=;\n" + t.replace(",", ";")).encode(),
    "tabs": lambda t: t.replace(",", "\t").encode(),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "title": lambda t: ("Field trial, March\n\n" + t).encode(),
    "empty rows": lambda t: t.replace("\n", "\n,,\n\n").encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
    "single quotes": lambda t: re.sub(r"[^,\n]+", r"'\g<0>'", t).encode(),
    "blanks": lambda t: t.replace("height cm", "height").replace(",", " \t ").encode(),
    "trailing commas": lambda t: t.replace("\n", ",\n").encode(),
    "spaces": lambda t: t.replace(",", " , ").encode(),
    "headers": lambda t: (
        t[: t.index("\n")].upper().replace("_", " ") + t[t.index("\n") :]
    ).encode(),
}


def read_cell(path):
    config = validate(Config, compose([f"cell.file={path}"]))
    return [
        tuple(row.model_dump(exclude_none=True).values()) for row in device_rows(config.cell, 0)
    ]


def read_data(path):
    config = DataConfig(name="csv", path=path, label="label")
    data = training_set(config, hold_out=False)
    data = aligned(data, describe(data, config), "mine", "theirs")
    return data.take(slice(None))[0].tolist(), [data.classes[y] for y in data.y]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("text", "read", "expected"),
    [
        (CELL, read_cell, [("café", -111.35, 1.426, 56.3, 1200), ("pi", -99.5, 0.8, 7, 300)]),
        (LOG, read_log, [-99.5, -99.5, -200, -101]),
        (DATA, read_data, ([[1.5, 1200.25], [-2, 0.125]], ["été", "hiver"])),
    ],
    ids=["cell", "log", "data"],
)
def test_a_resaved_file_reads_like_a_clean_one(form, text, read, expected):
    (path := Path("file.csv")).write_bytes(FORMS[form](text))
    assert read(path) == expected


@pytest.mark.parametrize(
    ("text", "read", "message"),
    [
        (CELL.replace("56.3", ""), read_cell, "line 2, column budget_j: the value is missing"),
        (CELL.replace("0.8", "fast"), read_cell, "line 3, column cpu_ghz: 'fast' is not a number"),
        (CELL.replace("0.8", "-1"), read_cell, "line 3, column cpu_ghz=-1.0: must be greater"),
        (CELL.replace("0.8", "0,8"), read_cell, "line 3: 6 values for 5 columns"),
        (CELL.replace("pi,", "café,"), read_cell, "two devices are named café"),
        (CELL.replace("gain_db", "gain"), read_cell, "has no column gain_db"),
        ("", read_cell, "has no column name"),
        (LOG.replace("-101", "low"), read_log, "line 6, column RSRP: 'low' is not a number"),
        ("Timestamp,RSRP\n1,44\n", read_log, "RSRP has no RSRP from -156 to -31"),
        (LOG + "Total,,4.25\n", read_log, "line 7, column Timestamp: 'Total' is not a time"),
        (LOG + "```\n", read_log, "line 7, column Timestamp: '```' is not a time"),
        (CELL.replace("pi,", "\x1b[2Jpi,"), read_cell, "name='\\x1b[2Jpi': must have no"),
        (DATA.replace("-2", "inf"), read_data, "line 3, column width: the value is too large"),
        (DATA.replace("-2", "1e99"), read_data, "line 3, column width: the value is too large"),
        (DATA.replace("hiver", ""), read_data, "line 3, column label: the value is missing"),
        ("a;label\n1,200;x\n", read_data, "line 2, column a: 1,200 may have decimals or thousands"),
        ("a;label\n1,5;x\n2.5;y\n", read_data, "line 3, column a: '2.5' is not a number"),
        ('a,label\n1,"x\n2,y\n3,y\n', read_data, "line 2: a quote opens here"),
        ('a,label\n1,"x\n2,y"\n3,y\n', read_data, "line 2: a quote opens here"),
        ("a;label\n1.5;x\n0,125;y\n", read_data, "'0,125' is not a number"),
        ("a,label\n1,x\n2,y,3\n", read_data, "line 3: 3 values for 2 columns"),
        ("a,label\n" + "1,x\n" * 1500 + "2,y,3,4,5\n", read_data, "line 1502: 5 values for 2"),
        ('a,label\n1,"x\ny"\n2,x\nb,x\n', read_data, "line 5, column a: 'b' is not"),
        ("a,A,label\n1,2,x\n", read_data, "two columns have this name"),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)[:40]),
)
def test_a_doubtful_value_is_refused_with_its_place(text, read, message):
    (path := Path("file.csv")).write_text(text)
    with pytest.raises(InputError, match=r"file\.csv") as error:
        read(path)
    assert message in str(error.value)


def test_thousands_follow_the_decimal_mark_of_the_file():
    Path("a.csv").write_text("a;b;label\n1.200;0,5;1,0\n")
    Path("b.csv").write_text('a,b,label\n"1,200",0.5,1\n')
    for name in ("a.csv", "b.csv"):
        np.testing.assert_equal(read_data(Path(name)), ([[1200, 0.5]], ["1"]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_resaved_yaml_file_reads_like_a_clean_one(mecfl, encoding):
    Path("conf/cell").mkdir(parents=True)
    text = "# Größe\r\nrows:\r\n  - {name: café, gain_db: -100, cpu_ghz: 1.5, budget_j: 9}\r\n"
    Path("conf/cell/mine.yaml").write_bytes(text.encode(encoding))
    row = mecfl("plan --config-dir conf cell=mine rounds=1").devices[0]
    assert (row["device"], row["cpu_hz"], row["budget_j"]) == ("café", 1.5e9, 9)


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Зима"), ("gbk", "冬天"), ("cp932", "ふゆ")]
)
def test_another_code_page_is_not_guessed(encoding, word):
    (path := Path("a.csv")).write_bytes(f"a,label\n1,{word}\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 2: .* set data\.encoding"):
        read_data(path)
    config = DataConfig(name="csv", path=path, label="label", encoding=encoding)
    assert training_set(config, hold_out=False).classes == (word,)


def test_a_label_column_is_found_by_its_symbols_or_the_error_lists_the_columns():
    Path("a.csv").write_text("CD4+,CD4-\nhigh,1\nlow,2\n")
    data = training_set(DataConfig(name="csv", path="a.csv", label="CD4+"), hold_out=False)
    assert (data.classes, data.columns) == (("high", "low"), ("CD4-",))
    with pytest.raises(InputError, match=r"it has 'CD4\+, CD4-'.*data\.label=NAME"):
        read_data(Path("a.csv"))
    Path("a.csv").write_text("Trial,,\na,%,\n1,high,\n")
    assert training_set(DataConfig(name="csv", path="a.csv", label="%"), hold_out=False).y.size == 1


def test_only_features_decide_the_decimal_mark_and_every_named_column_counts(caplog):
    Path("a.csv").write_text(
        ';day;CD4+;CD4-;%;label;\n7;21.12;0,125;2;3;"two\nlines";\n8;22.12;1,250;5;6;1,000;\n'
    )
    settings = {"name": "csv", "path": "a.csv", "label": "label"}
    data = training_set(DataConfig(**settings, ignore=["Day"]), hold_out=False)
    assert (data.x[:, :3].tolist(), data.classes) == (
        [[0.125, 2, 3], [1.25, 5, 6]],
        ("1,000", "two\nlines"),
    )
    assert "a column with no name" in caplog.text
    with pytest.raises(InputError, match="has no column dya"):
        training_set(DataConfig(**settings, ignore=["dya"]), hold_out=False)
