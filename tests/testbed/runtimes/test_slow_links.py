"""Slow, cut and stalled links, with shortened limits. The device is this process."""

import threading
from pathlib import Path

import pytest
from harness import read_csv, until
from relay import Relay

from mecfl.common._flower import transfers

JOB = "cell.devices=1 cell.samples=64 rounds=1 policy=fedavg model=mlp model.hidden=400"
UPDATE_BYTES = 4 * (795 * 400 + 10)


@pytest.fixture
def through(mecfl, net, monkeypatch):
    """Runs a device through a relay, and calls `meanwhile` with that when bytes have moved."""
    monkeypatch.setattr(transfers, "STALL_S", 2.5)  # just above the server's hold on a poll
    monkeypatch.setattr(transfers, "_CUT_S", 1.0)
    monkeypatch.setattr(transfers, "_PIECE_S", 0.2)
    monkeypatch.setattr(transfers, "_RETRY_AFTER_S", (0.1,))

    def run(line, bps, meanwhile=None, way="up", status=0):
        def watch():
            until(lambda: relay.bytes[way] > 400_000)
            meanwhile(relay)

        with Relay(net.port, bps=bps) as relay:
            mecfl(f"invite d00 host=127.0.0.1 server.port={relay.port}")
            server = net.server(f"{JOB} {line}")
            if meanwhile:
                threading.Thread(target=watch, daemon=True).start()
            device = mecfl("device join=d00.join once=true out=mine", status=status)
            server.ends(status)
        (receipt,) = read_csv(Path("mine/receipts.csv"))
        return net.run.devices, receipt["rounds"], relay.bytes, device

    return run


def test_an_update_that_takes_longer_than_a_stall_arrives_with_one_training(through):
    (row,), trainings, carried, _ = through("", bps=2.5e6)
    assert (row["status"], trainings) == ("ok", 1)
    assert carried["up"] < 1.1 * UPDATE_BYTES


@pytest.mark.parametrize("way", ["up", "down"])
def test_a_transfer_that_is_cut_goes_on_and_nothing_is_trained_again(through, mecfl, net, way):
    (row,), trainings, carried, _ = through("", 2e7, Relay.cut, way)
    assert (row["status"], trainings) == ("ok", 1)
    assert carried["up"] < 1.9 * UPDATE_BYTES
    net.run.assert_same_as(mecfl(f"run {JOB}"))


def test_a_deadline_that_ends_a_transfer_names_the_link(through):
    def speed_up_later(relay):
        until(lambda: Path("served/devices.csv").read_text().count("\n") > 1)
        relay.bps = 0

    (row,), *_ = through("deadline.seconds=3", 1.6e6, speed_up_later, status=1)
    assert row["status"] == "late" and "its link had carried 0." in row["note"]


def test_a_stall_is_noticed_on_both_sides(through):
    def stall(relay):
        relay.is_open.clear()
        until(lambda: "lost" in Path("served/devices.csv").read_text())
        until(lambda: "stalled" in Path("mine/device.log").read_text())
        relay.bps = 0
        relay.is_open.set()

    rows, _, _, device = through("rounds=2 deadline.grace_s=100", 8e6, stall)
    assert [row["status"] for row in rows] == ["lost", "ok"]
    assert "its link has stalled after" in rows[0]["note"]
    assert "which has stalled" in device.out


def test_an_update_may_be_larger_than_its_compressed_download(mecfl, net):
    line = f"{JOB} model.hidden=4000 compression.download_bits=2 rounds=2"
    server = net.server(line)
    mecfl(f"invite d00 host=127.0.0.1 server.port={net.port}")
    mecfl("device join=d00.join once=true")
    server.ends()
    net.run.assert_same_as(mecfl(f"run {line}"))
