"""Faults with real processes. A device in this process stands in where timing must be exact."""

import signal
import threading
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pytest
from flwr.app import Context, RecordDict
from harness import free_ports, until

from mecfl.client._offload.uplink import Uplink
from mecfl.client._owner import Owner
from mecfl.client.app import app
from mecfl.common._flower.fleet import DisconnectedError, Fleet
from mecfl.common._flower.transfers import Transfers
from mecfl.common._protocol import messages
from mecfl.common._protocol.join import read_join
from mecfl.common._protocol.offload_pb2 import Piece
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate

QUICK = "stop.epsilon=null cell.samples=200 cost.cycles_per_byte=1000"


def last_round(run):
    return run.summary["rounds"]


def status_after(run, name, status, since):
    """The first round after `since` in which the device has this status."""

    def found():
        rows = run.devices[:-1]  # the last line may be half written
        return [
            r["round"]
            for r in rows
            if (r["device"], r["status"]) == (name, status) and r["round"] > since
        ]

    return until(found)[0]


def test_devices_die_hang_return_and_join_and_the_server_is_killed(net):
    devices = {name: net.device(name, "") for name in ("d00", "d01")}
    server = net.server(
        f"cell.devices=2 rounds=100000 deadline.seconds=4 {QUICK} offload.reuse=true"
    )
    server.says("accuracy", times=3)
    run = net.run

    devices["d01"].send_signal(signal.SIGSTOP)
    late = status_after(run, "d01", "late", 0)
    assert status_after(run, "d01", "offline", late) == late + 1
    devices["d01"].send_signal(signal.SIGCONT)
    back = status_after(run, "d01", "ok", late)

    devices["d01"].kill()
    gone = status_after(run, "d01", "offline", back)
    devices["d01"] = net.device("d01", "")
    back = status_after(run, "d01", "ok", gone)
    for key in ("multiplier", "exposure"):
        assert run.column(key, device="d01", round=back) == run.column(
            key, device="d01", round=gone
        )

    devices["new"] = net.device("new", "")
    status_after(run, "new", "ok", back)

    server.kill()
    server.wait()
    saved = last_round(run)
    exposure = run.column("exposure", device="d00", round=saved)
    net.server(f"resume=served rounds={saved + 4}").ends()
    assert [row["round"] for row in run.rounds] == list(range(1, saved + 5))
    assert run.rounds[-1]["devices"] == 3
    # The new edge has none of the samples. They are sent and charged again, and are the same ones.
    assert run.column("sent_bytes", device="d00", round=saved) == [0]
    assert sum(run.column("sent_bytes", device="d00")[saved:]) > 0
    assert run.column("exposure", device="d00")[-1:] == exposure
    assert all(device.poll() is None for device in devices.values())


def test_with_too_few_devices_the_server_saves_and_exits(net):
    device = net.device("d00", "")
    device.says("Waiting for the server")
    server = net.server(f"cell.devices=1 rounds=100000 server.wait_s=6 {QUICK}")
    server.says("accuracy")
    device.terminate()
    assert "waited 6 s (server.wait_s) for 1 device(s), and has: none" in server.ends(1)
    assert net.run.summary["rounds"] == len(net.run.rounds) > 0


def test_a_device_whose_reply_is_no_longer_wanted_still_sees_the_run_end(mecfl, net, monkeypatch):
    """The server takes each reply as complete, or ends, just before the device has finished."""

    def gone(fleet):
        raise httpx.ConnectError("the server has ended")

    def upload_twice(transfers, question, objects):
        upload(transfers, question, objects)
        upload(transfers, question, objects)

    upload = Transfers.upload
    monkeypatch.setattr(
        "mecfl.common._flower.transfers._FIRST_BYTES", 2**12
    )  # as for a large model
    monkeypatch.setattr(Transfers, "upload", upload_twice)
    monkeypatch.setattr(Fleet, "flush", gone)
    net.invite("d00")
    server = net.server(f"cell.devices=1 rounds=2 {QUICK}")
    assert mecfl("device join=d00.join once=true").out.count("Connected") == 1
    server.ends()
    assert net.run.column("status") == ["ok", "ok"]


def test_each_fault_of_a_device_costs_only_its_own_part_of_one_round(net, monkeypatch):
    send, pieces, closed_port, release = (
        Uplink.send,
        Uplink._pieces,
        free_ports(1)[0],
        threading.Event(),
    )
    now = {"round": 0}

    def faulty_send(uplink, *args):
        if now["round"] == 2:
            uplink = Uplink("127.0.0.1", closed_port, uplink._authority)
        return None if now["round"] == 7 else send(uplink, *args)

    def faulty_pieces(uplink, *args):
        header, samples = pieces(uplink, *args)
        yield header
        if now["round"] == 3:
            yield Piece(samples=samples.samples[:1000])
            release.wait()
        yield Piece(samples=b"\xff" * len(samples.samples)) if now["round"] == 4 else samples

    monkeypatch.setattr(Uplink, "send", faulty_send)
    monkeypatch.setattr(Uplink, "_pieces", faulty_pieces)
    net.invite("d01")
    honest = net.device("d00")
    server = net.server(
        f"cell.devices=2 rounds=14 policy=fixed pace=true deadline.seconds=6 {QUICK}"
    )
    owner = validate(Owner, compose(["join=d01.join"], "device")).model_dump_json()
    fleet, context = (
        Fleet(read_join(Path("d01.join"))),
        Context(0, 0, {"owner": owner}, RecordDict(), {}),
    )

    def misbehave():
        """Returns, and so goes offline, in place of a reply."""
        while server.poll() is None:
            if (message := fleet.receive()) is None:
                continue
            trains = message.metadata.message_type == "train"
            now["round"] += trains
            reply = app(message, context)
            if trains and now["round"] in (6, 7):
                return
            if trains and now["round"] == 5:
                reply.content["mecfl"]["weights"] = messages.as_bytes(np.full(7850, np.nan))
            fleet.leave(reply)

    while server.poll() is None:
        with suppress(DisconnectedError), fleet.session():
            misbehave()
    release.set()
    honest.ends()
    assert "round 5: d01 is invalid: its weights have NaN" in server.ends()

    rows = [row for row in net.run.devices if row["device"] == "d01" and row["status"] != "offline"]
    assert [row["status"] for row in rows[:8]] == [
        "ok",
        "offload_failed",  # only the side channel is down
        "offload_failed",  # the upload stalls half way
        "invalid",  # labels out of range
        "invalid",  # NaN weights
        "lost",  # after its offload
        "lost",  # before it
        "ok",
    ]
    rounds = [net.run.rounds[int(row["round"]) - 1] for row in rows[:8]]
    assert [r["edge_samples"] for r in rounds] == [80, 40, 40, 40, 80, 80, 40, 80]
    kept = [320, 320, 320, 160, 160, 160, 160, 320]
    assert [r["edge_weight"] for r in rounds] == [
        r["edge_samples"] / (r["edge_samples"] + k) for r, k in zip(rounds, kept, strict=True)
    ]
    # Each round without a usable reply is charged when the device is next heard.
    assert [row["unreported_j"] / rows[0]["energy_j"] for row in rows[:8]] == pytest.approx(
        [0, 0, 0, 0, 0, 0, 3, 1], rel=0.01
    )
    assert set(net.run.column("status", device="d00")) == {"ok"}
    assert net.run.summary["accuracy"] > 0.7
