"""What one row holds changes no count that a private device tells, and makes nothing fail."""

import json
from pathlib import Path

import pandas as pd
import pytest
from owners import Owners, server_line
from sensor_logs import greenhouse, save

from mecfl.client._data import private_data
from mecfl.common._data.logs.split import HoldOut
from mecfl.common._data.spec import Spec, Window
from mecfl.common._protocol.messages import Job
from mecfl.common._settings.learning import DataConfig

SCHEMA = "label: state\nclasses: [shut, ajar, open]\ncolumns: {heat: [5, 35], bed: [front, back]}"
SERVER = "experiment=own data.schema=schema.yaml cell.devices=1 aggregation=mean train.steps=1"
SERVER += " policy=optimal rounds=1 server.wait_s=0.3 privacy.epsilon=2"


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    Path("schema.yaml").write_text(SCHEMA)

    def run(table, server="", owner="", tamper=lambda message: None, status=0):
        save(table, "a.csv")
        grid = Owners(net, monkeypatch, {"a": f"data.path=a.csv out=a {owner}"}, tamper)
        run = mecfl(f"{server_line(net)} {SERVER} {server}", status=status)
        run.grid, run.told = grid, grid.told("a")
        return run

    return run


def logs():
    """A steady log, one with a row that has no time, and one with a row whose time is far off."""
    times = pd.date_range("2024-03-20", periods=100, freq="min").astype(str)
    steady = greenhouse(100)[["heat", "bed", "state"]].assign(time=times)
    timeless, paused = steady.copy(), steady.copy()
    timeless.loc[41, "time"], paused.loc[41, "time"] = None, "2024-04-20 00:00:00"
    return steady, timeless, paused


@pytest.mark.parametrize("window", [Window(rows=4, stride=4, horizon=0), None])
def test_times_count_only_if_the_owner_says_that_the_data_is_a_log(window, caplog, tmp_path):
    spec = Spec(
        shape=(1, 4) if window else (1,), dtype="float32", classes=("shut", "open"),
        columns=("heat",), mean=(0,), scale=(1,), window=window,
    )  # fmt: skip
    job = Job.model_construct(
        spec=spec, hold_out=HoldOut(split="time", share=0.2, validation=False)
    )

    def label_rows(table, **owners):
        save(table, path := tmp_path / "a.csv")
        source = DataConfig(name="auto", path=path, label="state", ignore=["time"], **owners)
        return private_data(source, job).samples.label_rows.tolist()

    steady, timeless, paused = logs()
    expected = label_rows(steady)
    assert "order of the file" not in caplog.text
    for table in (timeless, paused):
        caplog.clear()
        assert label_rows(table) == expected
        assert "order of the file" in caplog.text
    assert label_rows(timeless, split="time") != expected


def test_a_job_that_does_not_fit_is_refused_at_the_greeting_whatever_the_labels(serve):
    def reshaped(message):
        if "Job" in (content := message.content["mecfl"]):
            job = json.loads(content["Job"])
            job["spec"] |= {"columns": ["bed"], "mean": [0], "scale": [1], "shift": []}
            job["spec"]["limits"] = {}
            content["Job"] = json.dumps(job)

    told = []
    for label in ("other", "open"):
        table = greenhouse(40).assign(state="other")
        table.loc[17, "state"] = label
        run = serve(table, "train.batch_size=40", tamper=reshaped, status=(1, 2))
        assert "Profile" not in run.told
        told.append([reply.error.reason for _, _, reply in run.grid.replies if reply.has_error()])
    assert told[0][0] == told[1][0]
