"""Logs as loggers and power cuts leave them. Most must give the windows of the clean log."""

import gzip
import json
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mecfl.common._data.align import aligned
from mecfl.common._data.load import training_set
from mecfl.common._data.logs.windows import samples_of
from mecfl.common._data.spec_from_data import describe
from mecfl.common._errors import InputError
from mecfl.common._settings.learning import DataConfig

HEAD, COUNT = "time,heat,damp", 400
TIMES = [datetime(2025, 3, 3) + timedelta(minutes=15 * i) for i in range(COUNT)]
HEAT, DAMP = (np.random.default_rng(0).normal(0, 0.2, (2, COUNT)).cumsum(1) + 40).round(1)
VALUES = [f"{heat},{damp}" for heat, damp in zip(HEAT, DAMP, strict=True)]
ROWS = [f"{time},{values}" for time, values in zip(TIMES, VALUES, strict=True)]
LINE = "run experiment=own data.window=6 data.stride=1 data.horizon=1 rounds=1 data.path=log.csv"


def read(lines=None, end="\n", path="log.csv", **settings):
    if lines:
        Path(path).write_text("\n".join(lines) + end)
    given = {"label": "heat", "window": 6, "stride": 1, "horizon": 1, "task": None} | settings
    config = DataConfig(name="auto", path=path, **given)
    rows = training_set(config, hold_out=False)
    spec = describe(rows, config)
    return samples_of(aligned(rows, spec, "it", "itself"), spec.window)


def assert_clean(windows, lost=()):
    np.testing.assert_array_equal(windows.y, np.delete(HEAT, list(lost))[6:])


@pytest.mark.parametrize(
    ("lines", "end", "lost", "note"),
    [
        ([*ROWS[:30], "\0" * 180 + ROWS[30], *ROWS[31:]], "\n", [], "empty bytes.*line 32"),
        ([*ROWS[:30], "2025-03" + "\0" * 99 + ROWS[30], *ROWS[31:]], "\n", [], "line 32"),
        (ROWS, "\n" + "\0" * 300, [], "empty bytes.*line 402"),
        ([*ROWS[:70], ROWS[70][:26] + ROWS[71], *ROWS[72:]], "\n", [70, 71], "next.*line 72"),
        ([*ROWS[:70], ROWS[70][:21], *ROWS[71:]], "\n", [70], "cut short.*line 72"),
        ([*ROWS[:-1], ROWS[-1][:21]], "", [399], "cut short.*line 401"),
        ([*ROWS[:-1], ROWS[-1][:-3]], "", [399], "cut short.*line 401"),
        ([*ROWS[:50], HEAD, *ROWS[50:], HEAD], "\n", [], "2 line.* repeat the header.*line 52"),
        ([*ROWS[:300], *(f"{row},3.7" for row in ROWS[300:])], "\n", [], "more values.*line 302"),
        ([*ROWS[:90], f"{HEAD},v", *(f"{r},3.7" for r in ROWS[90:])], "\n", [], "more values"),
        (ROWS, "", [], None),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isprintable() else "",
)
def test_what_a_power_cut_leaves_reads_like_the_clean_log(caplog, lines, end, lost, note):
    assert_clean(read([HEAD, *lines], end), lost)
    assert re.search(note, caplog.text) if note else not caplog.text


def test_a_log_that_is_cut_at_any_byte_has_no_wrong_reading():
    text = "\n".join([HEAD, *ROWS]) + "\n"
    for cut in range(len(text) - len(ROWS[-1]) - 2, len(text)):
        windows = read([text[:cut]], end="")
        assert_clean(windows, [] if len(windows) == COUNT - 6 else [399])
        damp = windows.log.unscaled().take(slice(None))[0][:, 0]
        np.testing.assert_array_equal(damp, DAMP[: len(damp)])


@pytest.mark.parametrize(
    "spelt",
    [
        lambda time: f"{time:%y.%m.%d %H:%M:%S}",
        lambda time: f"{time:%d.%m.%y %H:%M:%S}",
        lambda time: f"{time:%Y%m%d%H%M%S}",
        lambda time: f"{time} CEST",
        lambda time: f"{time:%a %b %d %H:%M:%S} PDT {time:%Y}",
        lambda time: f"{time - timedelta(minutes=1):%Y-%m-%d} {time:%H:%M}".replace(
            "00:00", "24:00"
        ),
        lambda time: f"{time.timestamp():.0f}",
    ],
)
@pytest.mark.parametrize("title", ["time", "when"])
def test_each_spelling_of_a_time_shows_the_one_pause(caplog, spelt, title):
    times = [spelt(time + timedelta(days=9 * (i >= 200))) for i, time in enumerate(TIMES)]
    title = "time" if len(times[0]) == 14 else title  # packed digits need the name
    windows = read([f"{title},heat,damp", *map(",".join, zip(times, VALUES, strict=True))])
    assert len(windows) == COUNT - 12 and windows.log.about.time == title
    assert "1 long pause(s), the first at row 201" in caplog.text and len(caplog.records) == 1


def test_the_first_of_each_month_is_not_twelve_days_of_january(caplog):
    assert_clean(
        read([HEAD, *(f"01/{i % 12 + 1:02}/{1990 + i // 12},{v}" for i, v in enumerate(VALUES))])
    )
    assert not caplog.text


def test_the_repeated_hour_of_autumn_stays_in_order_with_the_newest_first():
    local = [time - timedelta(hours=i >= 200) for i, time in enumerate(TIMES)]
    rows = [f"{time},{values}" for time, values in zip(local, VALUES, strict=True)]
    np.testing.assert_array_equal(read([HEAD, *rows[::-1]]).log.y, HEAT)


@pytest.mark.parametrize("way", [1, -1])
def test_a_file_for_each_day_is_one_log_whatever_its_name(way):
    Path("days").mkdir()
    for name, first in zip("ecadb", range(0, COUNT, 96), strict=True):
        Path(f"days/{name}.csv").write_text("\n".join([HEAD, *ROWS[first : first + 96][::way], ""]))
    assert_clean(read(path="days"))
    Path("days/f.csv").write_text("\n".join([HEAD, *ROWS[:96], ""]))  # a second logger's
    assert len(read(path="days")) == COUNT + 96 - 6 * 6


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\n")])
def test_json_lines_read_like_the_table(caplog, encoding, newline):
    rows = zip(TIMES, HEAT, DAMP, strict=True)
    lines = [json.dumps({"time": str(t), "in": {"heat": a, "damp": b}}) for t, a, b in rows]
    Path("log.jsonl").write_text("\n".join([*lines, '{"time": "20']), encoding, newline=newline)
    assert_clean(read(path="log.jsonl", label="in.heat"))
    assert "no whole JSON object, and are left out, the first at line 401" in caplog.text


def test_a_title_and_columns_that_are_nearly_always_empty_hide_no_header():
    rows = [f"{i},{row},{'Logged' * (i == 0)},,," for i, row in enumerate(ROWS)]
    assert_clean(
        read(['"Plot Title: shed"', '"#","Date","Heat","Damp","a","b","c","d"', *rows], label="3")
    )


@pytest.mark.parametrize("unit", ["*C", " °C", "%", " knots"])
def test_a_unit_does_not_make_classes(unit):
    assert_clean(
        read([HEAD, *(f"{t},{a}{unit},{b}%" for t, a, b in zip(TIMES, HEAT, DAMP, strict=True))])
    )


def test_a_column_that_mixes_units_is_refused():
    rows = [f"{t},{a}°{'CF'[i >= 300]},1" for i, (t, a) in enumerate(zip(TIMES, HEAT, strict=True))]
    with pytest.raises(InputError, match=r"line 302, column heat: .* another unit than the '°C'"):
        read([HEAD, *rows])


@pytest.mark.parametrize("slip", ["4O", "40m", "40%"])
def test_one_number_with_a_letter_after_it_is_a_slip_and_no_unit(slip):
    with pytest.raises(InputError, match=f"line 52, column heat: '{slip}' is not a number"):
        read([HEAD, *ROWS[:50], f"{TIMES[50]},{slip},1", *ROWS[51:]])


def test_a_loggers_word_is_a_gap_among_numbers_but_a_category_among_words(caplog):
    rows = [f"{row},{['on', 'unknown'][i % 2]}" for i, row in enumerate(ROWS)]
    rows[50], rows[60] = f"{TIMES[50]},unavailable,Unknown,on", f"{TIMES[60]},unknown,1,on"
    windows = read([f"{HEAD},fan", *rows])
    assert_clean(windows, [50, 60])
    assert windows.take(slice(1))[0].shape[1] == 4
    assert "2 cell(s) of 'heat' say 'unavailable', 'unknown', and are gaps" in caplog.text


@pytest.mark.parametrize(("levels", "step", "classes"), [(10, 1, 10), (11, 1, 0), (4, 0.5, 0)])
def test_a_forecast_has_classes_only_for_a_few_whole_numbers(levels, step, classes):
    windows = read([HEAD, *(f"{time},{i % levels * step},1" for i, time in enumerate(TIMES))])
    assert len(windows.log.classes) == classes


def test_many_numbers_are_never_classes_in_silence(mecfl):
    Path("log.csv").write_text("\n".join(["x,heat", *(f"{i},{i % 28 / 10}" for i in range(COUNT))]))
    line = "run experiment=own data.path=log.csv rounds=1"
    assert "28 different numbers, and each counts as a class" in mecfl(line).err
    assert "counts as a class" not in mecfl(line, "data.task=classification").err


@pytest.mark.parametrize("label", ["state", "sensor.heat", "sensor.damp"])
def test_a_log_in_long_form_is_refused_with_lines_that_make_it_wide(mecfl, label):
    series = {"sensor.heat": HEAT, "sensor.damp": DAMP}
    rows = [f"{n},{v},{t}" for n, own in series.items() for t, v in zip(TIMES, own, strict=True)]
    Path("log.csv").write_text("\n".join(["entity_id,state,last_changed", *rows]))
    message = mecfl(LINE, f"data.label={label}", status=2).err
    assert "long form" in message
    exec("\n".join(line[4:] for line in message.splitlines() if line[:4] == "    "), {"pandas": pd})
    assert_clean(read(path="wide.csv", label="sensor.heat"))


def test_a_data_row_never_becomes_the_header():
    rows = [f"{time},{['left', 'right'][i % 2]},1.5" for i, time in enumerate(TIMES)]
    with pytest.raises(InputError, match="has no column left"):
        read(["time,side,level", *rows], label="left")


def test_machines_that_write_in_turn_are_named(mecfl):
    rows = [
        f"{t},{node},{a + 9 * node}" for t, a in zip(TIMES, HEAT, strict=True) for node in (1, 2)
    ]
    Path("log.csv").write_text("\n".join(["time,node,heat", *rows]))
    assert "data.group=node keeps them apart" in mecfl(LINE).out
    assert "take turns" not in mecfl(LINE, "data.group=node").out


def test_flags_whose_union_is_the_label_are_named(mecfl):
    draw = np.random.default_rng(0)
    table = pd.DataFrame(draw.random((2000, 3)) < 0.02, columns=["wear", "heat", "power"]).astype(
        int
    )
    table = table.assign(speed=draw.normal(size=2000).cumsum(), failed=table.max(axis=1))
    table.loc[:3, "failed"] = 1
    table.to_csv("log.csv", index=False)
    (warning, *_) = mecfl("run experiment=own data.path=log.csv rounds=1").summary["warnings"]
    assert "'wear', 'heat', 'power' is 1" in warning


def test_a_packed_line_without_end_is_refused(monkeypatch):
    monkeypatch.setattr("mecfl.common._text.encoding.LONGEST_LINE", 2**21)
    Path("log.csv.gz").write_bytes(gzip.compress(b"1," * 2**22))
    for encoding in (None, "cp1252"):
        with pytest.raises(InputError, match="has a line of over"):
            read(path="log.csv.gz", encoding=encoding)


ALIASES = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 11)
)


@pytest.mark.parametrize("text", ["a: " + "[" * 3000 + "]" * 3000, ALIASES, "a: &a [*a]"], ids=len)
def test_a_file_that_nests_or_repeats_without_end_is_refused(mecfl, text):
    Path("conf").mkdir()
    Path("conf/deep.yaml").write_text(text)
    Path("pi.join").write_text(text.replace(":", " ="))
    for line in (
        "plan --config-dir conf --config-name deep",
        "run experiment=own data.path=log.csv data.schema=conf/deep.yaml",
    ):
        assert re.search("nested|aliases", mecfl(line, status=2).err)
    assert "is not a join file" in mecfl("device join=pi.join", status=2).err
