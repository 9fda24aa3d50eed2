from pathlib import Path

import pytest

from mecfl.common._cost.signal_logs import read_logs


def read_log(path, column=None):
    (log,) = read_logs(path, column).values()
    return log


TWO = """Time,nr_rsrp(dBm),rsrp(dBm)
Sun Mar 1 10:00:00 UTC 2026,-70,-90
Sun Mar 1 10:00:01 UTC 2026,-71,-91
"""


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("Timestamp\tTech\tLevel\n1\t4G\t-90\t\n2\t4G\t-95\t\n", [-90, -95], "'Level' is taken"),
        (TWO, [-90, -91], "and not 'nr_rsrp(dBm)'"),
        (
            "Timestamp,RSRP\n1,0\n2,-90\n3,2147483647\n4,-200\n5,-157\n",
            [-90, -90, -90, -200, -200],
            "3 values outside",
        ),
        (
            "Date,Time,RSRP\n1.3.26,10:00,-90\n1.3.26,10:01,-91\n2.3.26,10:00,-92\n",
            [-90, -91, -92],
            "",
        ),
    ],
)
def test_logs_as_they_are_exported(text, expected, note, caplog):
    Path("log.txt").write_text(text)
    Path("readme.txt").write_text("A drive through town.")
    assert read_log(Path("log.txt")) == expected
    assert note in caplog.text if note else not caplog.text
    assert list(read_logs(Path()).values()) == [expected]
    assert "readme.txt is passed over" in caplog.text


def test_a_setting_names_another_column(mecfl):
    Path("log.csv").write_text(TWO)
    run = mecfl("plan channel=trace channel.path=log.csv rounds=1", "channel.column=nr_rsrp(dBm)")
    assert {round(gain_db + 15.2) for gain_db in run.column("gain_db")} == {-70, -71}
