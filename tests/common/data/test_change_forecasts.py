"""A forecast learns the change from the last value, and never ends clearly worse than that."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from owners import Owners, server_line

FORECAST = "experiment=own data.label=kwh data.window=6 data.stride=1 data.horizon=1"
RUN = f"run {FORECAST} data.path=log.csv cell.devices=2"
SCHEMA = "label: kwh\nrange: [8e6, 8.0001e6]\nchange: 0.1\ncolumns: {damp: [40, 60]}"


def write_log(path="log.csv", rows=600, is_random=False, seed=0):
    draw, day = np.random.default_rng(seed), np.arange(rows) / 15
    steps = draw.laplace(0, 0.1, rows) if is_random else 0.12 + 0.08 * np.sin(day)
    log = pd.DataFrame({"kwh": (8e6 + steps.cumsum()).round(3), "damp": draw.normal(50, 5, rows)})
    log.index = pd.date_range("2025-03-03", periods=rows, freq="15min", name="time")
    log.to_csv(path)
    return log


def predicted(mecfl, folder, path):
    mecfl("predict", folder, path, "out=p.csv")
    return pd.read_csv("p.csv").prediction.to_numpy()


@pytest.mark.parametrize("more", ["policy=paper", "model=conv1d", "model=mlp data.horizon=3"])
def test_a_rising_meter_is_forecast_far_better_than_by_its_last_value(mecfl, more):
    log = write_log()
    run = mecfl(f"{RUN} rounds=6 {more}")
    assert run.summary["mae"] < 0.4 * run.summary["last_value_mae"]
    ahead, tested = 3 if "horizon" in more else 1, run.summary["test_samples"]
    answers = predicted(mecfl, run.folder, "log.csv")[:-ahead][-tested:]
    assert np.abs(answers - log.kwh[-tested:]).mean() == pytest.approx(run.summary["mae"], abs=1e-5)
    assert run.rounds[0]["sent_bytes"] > 0


def test_a_log_that_cannot_be_forecast_ends_as_a_repeat_even_across_a_gap(mecfl):
    log = write_log(is_random=True)
    run = mecfl(f"{RUN} rounds=3")
    assert run.summary["mae"] == run.summary["last_value_mae"] and "model repeats it" in run.out
    log.iloc[[100, 101, 599], 0] = np.nan
    log.to_csv("gaps.csv")
    np.testing.assert_allclose(predicted(mecfl, run.folder, "gaps.csv"), log.kwh.ffill()[5:], 1e-12)
    assert "3 forecast(s) start from an earlier" in mecfl("predict", run.folder, "gaps.csv").err


def test_the_choice_of_model_sees_no_test_row_and_outlasts_a_resume(mecfl):
    log = write_log()
    whole = mecfl(f"{RUN} rounds=4")
    mecfl("run rounds=4", f"resume={mecfl(f'{RUN} rounds=2').folder}").assert_same_as(whole)
    assert sum(whole.column("samples", round=1)) == 480 - 72 - 2 * 6
    log.iloc[480:, 0] = log.kwh.iloc[479] + np.random.default_rng(0).normal(size=120)
    log.to_csv("log.csv")
    assert all((whole.model[k] == v).all() for k, v in mecfl(f"{RUN} rounds=4").model.items())


def test_the_level_can_still_be_learnt(mecfl):
    write_log()
    assert "check_mae" not in mecfl(f"{RUN} rounds=1 data.forecast=level").summary


@pytest.mark.slow
def test_the_exported_file_gives_the_same_forecasts_across_gaps(mecfl, monkeypatch):
    log = write_log()
    run = mecfl(f"{RUN} rounds=2 model=mlp")
    log = log[:60].mask(np.random.default_rng(0).random((60, 2)) < 0.4)
    log.to_csv("gaps.csv")
    mecfl("export", run.folder, "out=m.onnx")
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    session = pytest.importorskip("onnxruntime").InferenceSession("m.onnx")
    x = np.stack([log[i : i + 6] for i in range(55)])
    answers = session.run(None, {"x": x})[0]
    np.testing.assert_allclose(answers, predicted(mecfl, run.folder, "gaps.csv"), rtol=0, atol=1e-4)


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    def run(line, tamper=lambda message: None):
        owner = "data.path=a.csv data.label=kwh disclose=true out=a offload.max_exposure=0.1"
        Owners(net, monkeypatch, {"a": owner}, tamper)
        return mecfl(f"{server_line(net)} {FORECAST} cell.devices=1 server.wait_s=2 {line}")

    return run


@pytest.mark.parametrize("is_random", [False, True])
def test_a_server_with_no_data_checks_on_a_device_while_its_log_grows(serve, mecfl, is_random):
    log, text = write_log(rows=700, is_random=is_random), Path("log.csv").read_text()
    sizes = iter(range(len(text) * 6 // 7, len(text), 37))

    def grow(message):
        Path("a.csv").write_text(text[: next(sizes)])

    grow(None)
    summary = (run := serve("rounds=5", grow)).summary
    assert summary["mae"] <= (1 if is_random else 0.4) * summary["last_value_mae"]
    assert summary.get("repeats_last_value", False) == is_random
    assert set(run.column("status")) == {"ok"}
    assert np.allclose(predicted(mecfl, "a", "log.csv"), log.kwh[5:], rtol=1e-12) == is_random


def test_private_devices_learn_the_change_from_a_schema(serve, mecfl):
    log = write_log("a.csv", 3000)
    Path("schema.yaml").write_text(SCHEMA.replace("8.0001e6", "8.0004e6"))
    serve("data.schema=schema.yaml method=dp_fedavg privacy.epsilon=8 rounds=15 data.stride=7")
    errors = predicted(mecfl, "a", "a.csv")[:-1] - log.kwh[6::7]
    assert np.abs(errors).mean() < 0.7 * np.abs(np.diff(log.kwh)).mean()
