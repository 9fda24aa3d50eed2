"""One mistake on the server, or one faulty device, neither stops the fleet nor ruins its models."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from harness import read_csv
from owners import Owners, server_line
from sensor_logs import greenhouse, save

from mecfl.common._flower.fleet import OlderServerError
from mecfl.common._flower.grid import OwnGrid
from mecfl.common._flower.messages import set_id
from mecfl.common._protocol import messages
from mecfl.testbed._runtimes import resident

SCHEMA = "label: state\nclasses: [shut, ajar, open]\ncolumns: {heat: [5, 35], bed: [front, back]}"
SERVER = "experiment=own data.schema=schema.yaml aggregation=mean policy=optimal train.steps=2"


@pytest.fixture(autouse=True)
def tables():
    Path("schema.yaml").write_text(SCHEMA)
    for seed, name in enumerate("abc"):
        save(greenhouse(200, seed), f"{name}.csv")


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    """`owners` has each device's further settings. `fault` is given each reply, and may edit it."""

    def run(server, owners, fault=lambda name, kind, reply: None, status=0):
        lines = {name: f"data.path={name}.csv {line}" for name, line in owners.items()}
        grid = Owners(net, monkeypatch, lines)
        push = grid.push_messages

        def faulty(questions):
            ids = push(questions)
            for number in ids:
                fault(*grid.replies[int(number)])
            return ids

        grid.push_messages = faulty
        if "resume=" not in server:
            server = f"{SERVER} cell.devices={len(owners)} server.wait_s=0.3 {server}"
        return mecfl(f"{server_line(net)} {server}", status=status)

    return run


def test_three_resident_devices_live_through_bad_runs_with_their_models(net, mecfl):
    devices = [net.device(name, f"data.path={name}.csv out={name}") for name in "abc"]

    def run(line, status):
        line = f"{SERVER} cell.devices=3 rounds=2 {line}"
        return mecfl(f"{server_line(net)} {line}", status=status)

    def models():
        return [Path(name, "model.pt").read_bytes() for name in "abc"]

    run("", 0)
    good = models()
    Path("other.yaml").write_text(SCHEMA.replace("heat", "haet"))
    assert "does not fit the run's columns" in run("data.schema=other.yaml server.wait_s=3", 1).err
    assert "nobody trained" in run("data.window=6000", 1).err
    assert "no device has a column" in run("data.group=nod", 2).err
    assert "diverged" in run("train.lr=1e6 train.weight_decay=1e6", 1).err
    assert models() == good
    run("seed=1", 0)
    assert not set(models()) & set(good)
    for name, device in zip("abc", devices, strict=True):
        assert device.poll() is None and "Traceback" not in device.output
        assert "lacks the column 'haet'" in device.output
        outcomes = [row["outcome"] for row in read_csv(Path(name, "receipts.csv"))]
        assert outcomes == ["finished", "failed", "failed", "failed", "finished"]


def mail(kind, content):
    OwnGrid.__init__(type("Grid", (), {})(), 1)
    set_id(message := Message(content, 2, kind), "1")
    return message


@pytest.mark.parametrize(
    ("trouble", "status_once"),
    [
        (lambda: mail("query", RecordDict()), 2),
        (lambda: mail("query", messages.pack(version="0.1.0")), 2),
        (lambda: mail("query.farewell", messages.pack(Farewell="{")), 1),
        (lambda: mail("query.unheard_of", messages.pack()), 0),
        (lambda: mail("query.rested", messages.pack()), 0),
        (lambda: OlderServerError("the server runs an older mecfl"), 2),
        (lambda: KeyError("garbled"), 1),
    ],
)
def test_a_resident_device_goes_on_waiting(mecfl, net, monkeypatch, trouble, status_once):
    class Fleet:
        address, left = "here", []

        def __init__(self, join):
            self.left[:] = [KeyboardInterrupt(), trouble()]

        def session(self):
            return nullcontext(2)

        def leave(self, reply=None):
            pass

        flush = leave

        def receive(self):
            if isinstance(coming := self.left.pop(), BaseException):
                raise coming
            return coming

    net.invite("a")
    monkeypatch.setattr(resident, "Fleet", Fleet)
    monkeypatch.setattr(resident, "_RECONNECT_S", 0)
    mecfl("device join=a.join")
    assert not Fleet.left
    mecfl("device join=a.join once=true", status=status_once)


def test_the_server_names_a_device_of_another_protocol(serve):
    def older(name, kind, reply):
        reply.content["mecfl"]["version"] = "0.1.0"

    run = serve("", {"a": ""}, lambda *r: r[1] == "query" and older(*r), status=1)
    assert f"a cannot join: it speaks 0.1.0 and the server {messages.PROTOCOL}" in run.err


def test_the_server_says_when_a_device_cannot_store_the_model(serve, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on /secret")

    monkeypatch.setattr("mecfl.client._stores.keep_model", full)
    run = serve("rounds=1", {"a": "out=a", "b": ""})
    (warning,) = [line for line in run.summary["warnings"] if "stored the model" in line]
    assert warning.startswith("a may not") and "disk is full" in warning and warning in run.out
    assert "secret" not in warning


def not_a_number(name, kind, reply):
    if name in "bd" and kind == "train":
        content = reply.content["mecfl"]
        content["weights"] = np.full(len(content["weights"]) // 4, np.nan, "<f4").tobytes()


def test_one_devices_nan_ends_no_run_even_if_it_is_selected_alone(serve):
    in_turn = "rounds=6 selection=round_robin selection.count=1"
    run = serve(in_turn, dict.fromkeys("abc", ""), not_a_number)
    assert run.column("status", device="b") == ["invalid"] * 2
    shutil.copy("b.csv", "d.csv")
    assert "diverged" in serve(in_turn, dict.fromkeys("abd", ""), not_a_number, status=1).err


@pytest.mark.parametrize("tellers", ["b", "abc"])
@pytest.mark.parametrize("loss", [1e9, -1e9])
def test_one_devices_huge_loss_is_left_out(serve, tellers, loss):
    def claim(name, kind, reply):
        if name == "b" and kind == "evaluate":
            content = reply.content["mecfl"]
            content["Scores"] = json.dumps(json.loads(content["Scores"]) | {"loss": loss})

    run = serve("rounds=2", {name: f"disclose={name in tellers}" for name in "abc"}, claim)
    assert all(abs(row["loss"] or 0) < 2 for row in run.rounds)
    assert run.summary.get("tested_devices", 0) == len(tellers) - 1
    assert "b is failed: it gave no scores: a loss of" in run.err


@pytest.mark.parametrize("holder", ["owner", "server"])
@pytest.mark.parametrize("killed_in", [1, 2])
def test_a_battery_holds_when_device_and_server_are_killed_together(serve, holder, killed_in):
    def kill(name, kind, reply):
        if kind == "train" and json.loads(reply.content["mecfl"]["Report"])["round"] == killed_in:
            raise KeyboardInterrupt

    round_j = serve("rounds=1 policy=fedavg", {"a": ""}).summary["energy_j"]
    battery = f"battery_j={3.5 * round_j}"
    owners = {"a": f"out=a {battery * (holder == 'owner')}"}
    server = f"rounds=9 policy=fedavg out=killed {f'cell.{battery}' * (holder == 'server')}"
    serve(server, owners, kill, status=130)
    serve("resume=killed", owners, kill, status=130)
    run = serve("resume=killed", owners)
    (receipt,) = read_csv(Path("a/receipts.csv"))
    assert 3 * round_j < receipt["energy_j"] <= 3.5 * round_j
    if killed_in > 1:
        assert run.summary["energy_j"] == pytest.approx(receipt["energy_j"])
