"""From devices' own files to a model on each, with no data on the server, and real processes."""

import os
import signal
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from harness import read_csv, until
from owners import server_line
from PIL import Image
from sensor_logs import greenhouse, save, tank

from mecfl.common._flower.link_grid import LinkGrid

OWNER = "once=true disclose=true out={name} data.path={path} offload.allow={allow}"


def start(net, names, path="{name}.csv", allow="share"):
    lines = {n: OWNER.format(name=n, path=path.format(name=n), allow=allow) for n in names}
    return [net.device(name, line) for name, line in lines.items()]


def exported(mecfl, folder, **inputs):
    mecfl(f"export {folder} out=model.onnx")
    return onnxruntime.InferenceSession("model.onnx").run(None, inputs)[0]


def write_greenhouses():
    """Each has gaps, and lacks a class. Its light tells every row from all others."""
    tables = {}
    for seed, (name, lacked) in enumerate({"a": "shut", "b": "ajar", "c": "open"}.items()):
        table = greenhouse(600, seed)
        table = table[table.state != lacked].reset_index(drop=True)
        table["light"] = 300.0625 + seed * 0.25 + np.random.default_rng(0).permutation(len(table))
        table["heat"] = table.heat.mask(table.index % 50 == 0)
        marks = np.resize(["Yes", "no", "", "TRUE", "maybe", "0", "1", "y"], len(table))
        tables[name] = save(table.assign(share=marks), f"{name}.csv")
    return tables


def test_a_table(mecfl, net, arrived, monkeypatch):
    tables, heard, pull = write_greenhouses(), [], LinkGrid.pull_messages

    def capturing(grid, ids):
        replies = list(pull(grid, ids))
        heard.extend(repr(reply.content["mecfl"]) for reply in replies if "mecfl" in reply.content)
        return replies

    monkeypatch.setattr(LinkGrid, "pull_messages", capturing)
    devices = start(net, tables)
    run = mecfl(f"{server_line(net)} experiment=own cell.devices=3 rounds=25")
    said = [device.ends() for device in devices]

    stored = b"".join(path.read_bytes() for path in run.folder.iterdir())
    at_edge = set(np.concatenate(arrived)["x"][:, 1].tolist())
    scores = {row["device"]: row for row in read_csv(run.folder / "scores.csv")}
    for (name, table), output in zip(tables.items(), said, strict=True):
        listed = pd.read_csv(f"{name}/exposed.csv")
        left = table.iloc[listed.row - 1]
        assert set(listed.file) == {f"{name}.csv"}
        assert sorted(left.light) == sorted(at_edge & set(table.light))
        assert set(left.share) == {"Yes", "TRUE", "1"}
        for light in table.light.drop(left.index):
            assert str(light) not in "".join(heard)
            assert str(light).encode() not in stored

        (receipt,) = read_csv(Path(name, "receipts.csv"))
        for column in ("energy_j", "upload_bytes", "download_bytes", "sent_bytes"):
            assert receipt[column] == pytest.approx(sum(run.column(column, device=name)))
        assert (receipt["rounds"], receipt["accuracy"]) == (
            25,
            pytest.approx(scores[name]["accuracy"]),
        )
        assert receipt["exposure"] == run.column("exposure", device=name)[-1]
        assert "Receipt: 25 rounds" in output

    today = save(greenhouse(2000, seed=9), "today.csv")
    assert "Accuracy 9" in mecfl("predict a today.csv out=guesses.csv").out
    guesses = pd.read_csv("guesses.csv")
    for name, table in tables.items():
        save(table, f"all/{name}.csv")
    emulated = "run experiment=own data.path=all partition=files offload.allow=share rounds=25"
    with_file = mecfl(emulated, "data.test_path=today.csv", "runtime.workers=1").summary["accuracy"]
    assert (guesses.prediction == today.state).mean() == pytest.approx(with_file, abs=0.01)

    codes = today[["bed"]].eq("front").to_numpy().astype(np.int64)
    chances = exported(mecfl, "a", x=today[["heat", "light"]].to_numpy(), categories=codes)
    assert (
        np.array(["ajar", "open", "shut"])[chances.argmax(1)].tolist()
        == guesses.prediction.tolist()
    )


def test_images(mecfl, net, arrived):
    draw = np.random.default_rng(0)
    for name in "ab":
        for number in range(120):
            pixels = draw.integers(0, 150, (32, 32, 3), dtype=np.uint8)
            pixels[..., number % 2] += 60
            path = Path(
                f"{name}-photos",
                ["red", "green"][number % 2],
                f"{'ok' * (number < 40)}{number}.png",
            )
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(path)
    devices = start(net, "ab", "{name}-photos", allow="*/ok*")
    run = mecfl(f"{server_line(net)} experiment=own cell.devices=2 rounds=4")
    for device in devices:
        device.ends()
    assert run.summary["accuracy"] == 1

    def pixels_of(path):
        return np.asarray(Image.open(path)).transpose(2, 0, 1)

    listed = [
        Path(f"{n}-photos", file) for n in "ab" for file in pd.read_csv(f"{n}/exposed.csv").file
    ]
    assert all(path.name.startswith("ok") for path in listed)
    assert {pixels_of(p).tobytes() for p in listed} == {
        x.tobytes() for x in np.concatenate(arrived)["x"]
    }
    assert "Accuracy 100.0%" in mecfl("predict b a-photos out=guesses.csv").out
    guesses = pd.read_csv("guesses.csv")
    x = np.float32([pixels_of(Path("a-photos", file)) for file in guesses.file])
    assert exported(mecfl, "b", x=x).max(1) == pytest.approx(guesses.confidence, abs=1e-4)


def test_a_forecast(mecfl, net, arrived):
    logs = {
        n: save(tank(600, seed).assign(share=lambda t: t.index % 200 < 60), f"{n}.csv")
        for seed, n in enumerate("ab")
    }
    devices = start(net, logs)
    windows = "data.window=4 data.stride=1 data.horizon=1 aggregation=mean"
    run = mecfl(f"{server_line(net)} experiment=own cell.devices=2 rounds=6 {windows}")
    assert "r2 0.9" in devices[0].ends()
    devices[1].ends()
    assert run.summary["r2"] > 0.97 > run.summary["last_value_r2"]

    log = pd.read_csv("a.csv")
    row_of = {
        tuple(pair): row for row, pair in enumerate(np.float32(log[["inflow", "level"]]).tolist())
    }
    ends = [row_of.get(tuple(x[:, -1].tolist())) for x in np.concatenate(arrived)["x"]]
    rows = {end + step for end in ends if end is not None for step in range(-3, 2)}
    assert rows == set(pd.read_csv("a/exposed.csv").row - 1)
    assert log.share[list(rows)].all()
    assert max(rows) < 480  # the rest is its test set

    mecfl("predict b a.csv out=guesses.csv")
    guesses = pd.read_csv("guesses.csv")
    x = np.stack([log[["inflow", "level"]][last - 4 : last] for last in guesses.last_row])
    assert exported(mecfl, "b", x=x) == pytest.approx(guesses.prediction, abs=1e-3)


def test_kills_lose_no_receipt_and_a_resumed_server_delivers(mecfl, net):
    write_greenhouses()
    line = "once=true disclose=true out=a data.path=a.csv data.ignore=[share]"
    server = net.server("experiment=own cell.devices=1 rounds=1000 pace=true cost.latency_s=0.05")
    device = net.device("a", line)
    device.says("round 3:")
    for process in (device, server):
        os.kill(process.pid, signal.SIGKILL)
        process.wait()
    (before,) = read_csv(Path("a/receipts.csv"))
    assert (before["outcome"], before["finished"], before["rounds"] >= 3) == (
        "unfinished",
        None,
        True,
    )
    assert not Path("a/model.pt").exists()

    # All of its rounds are done, as if it had been killed just before the delivery.
    card = (net.run.folder / "model.json").read_text()
    device = net.device("a", line.replace("disclose=true", ""))
    net.server("resume=served rounds=2").ends()
    until(lambda: device.poll() is not None)
    (after,) = read_csv(Path("a/receipts.csv"))
    assert (after["outcome"], after["energy_j"]) == ("finished", before["energy_j"])
    assert (net.run.folder / "model.json").read_text() == card
    mecfl("predict a b.csv out=guesses.csv")
