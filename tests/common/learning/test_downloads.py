"""`compression.download_bits`: what travels, what is charged, and what devices then know."""

import numpy as np
import pytest
from owners import Owners, server_line

from mecfl.common._learning.downloads import ChangeCodec
from mecfl.common._protocol import messages
from mecfl.testbed._runtimes.inprocess import InProcessGrid

RUN = "run method=fedadam runtime.workers=1 cell.devices=5 cell.link=wifi"
MODEL_BYTES = 31_400


def carried(message):
    raw = messages.raw_in(message.content)
    return sum(len(raw.get(name, b"")) for name in ("weights", "changes", "rule"))


@pytest.mark.parametrize("bits", [2, 3, 8, 16])
def test_what_is_rounded_away_comes_later_and_never_grows(bits):
    draw = np.random.default_rng(bits)
    codec = ChangeCodec(bits, [500, 7, 20], [True, False, True])
    weights = draw.standard_t(2, 527).astype(np.float32)
    known, sent, errors = codec.zeros, b"", []
    for number in range(1, 61):
        if number < 30:
            weights = weights + draw.normal(0, 0.01, 527).astype(np.float32)
        change = codec.encode(weights, known, number)
        before, known = known, codec.decode(change, known, range(number, number + 1))
        assert np.linalg.norm(weights - known) <= np.linalg.norm(weights - before)
        sent += change
        errors.append(np.abs(weights - known).max())
    assert errors[-1] < 1e-3
    assert len(change) == pytest.approx(520 * bits / 8 + 7 * 4 + 2 * 4, abs=2)
    assert np.array_equal(codec.decode(sent, codec.zeros, range(1, 61)), known)
    with pytest.raises(ValueError, match="bytes"):
        codec.decode(sent + b"x", codec.zeros, range(1, 61))


@pytest.mark.parametrize("more", ["", "local=scaffold compression=quantize"])
def test_the_bytes_that_are_charged_travel_and_bring_each_device_the_same_model(
    mecfl, monkeypatch, more
):
    seen, deliver = {}, InProcessGrid._deliver

    def watched(grid, message):
        reply = deliver(grid, message)
        if message.metadata.message_type == "train":
            node = message.metadata.dst_node_id
            known = grid._contexts[node].state["mecfl"]["known"]
            seen[int(message.metadata.group_id), f"d{node - 2:02}"] = carried(message), known
        return reply

    monkeypatch.setattr(InProcessGrid, "_deliver", watched)
    line = f"{RUN} compression.download_bits=8 selection=random selection.count=2 rounds=14 {more}"
    run = mecfl(line)
    rows = {(row["round"], row["device"]): row["download_bytes"] for row in run.devices}
    assert rows == {key: size for key, (size, _) in seen.items()}
    one, rule = 7850 + 8, 7858 * bool(more)
    assert set(rows.values()) == {rule + size for size in (one, 2 * one, 3 * one, MODEL_BYTES)}
    for record in run.rounds:
        assert len({known for (n, _), (_, known) in seen.items() if n == record["round"]}) == 1
        assert record["download_s"] == pytest.approx(8 * record["download_bytes"] / 108e6)
    plan = mecfl(line.replace("run", "plan", 1), "report=false")
    assert plan.column("download_bytes") == run.column("download_bytes")


@pytest.mark.slow
def test_two_bits_learn_as_well_and_a_resume_is_exact(mecfl):
    line = f"{RUN} dropout=0.3 compression.download_bits=2"
    whole = mecfl(f"{line} rounds=30")
    exact = mecfl(f"{RUN} dropout=0.3 rounds=30")
    assert whole.summary["accuracy"] > exact.summary["accuracy"] - 0.015
    assert whole.summary["download_bytes"] < exact.summary["download_bytes"] / 8
    mecfl(f"{line} rounds=11 out=part")
    mecfl("run resume=part rounds=30").assert_same_as(whole)


def test_real_devices_get_the_emulations_model_and_pay_for_a_restart(mecfl, net, monkeypatch):
    line = "method=fedadam cell.devices=2 compression.download_bits=3"
    sizes = []

    def serve(settings):
        def weigh(message):
            if message.metadata.message_type == "train":
                sizes.append(carried(message))

        Owners(net, monkeypatch, {"d00": "", "d01": ""}, weigh)
        return mecfl(f"{server_line(net)} {settings}")

    serve(f"{line} rounds=3 out=real")
    real, emulated = serve("resume=real rounds=5"), mecfl(f"run {line} rounds=5 runtime.workers=1")
    assert all(real.model[name].equal(tensor) for name, tensor in emulated.model.items())
    assert real.column("download_bytes") == sizes
    first, later = sizes[0], sizes[2]
    assert sizes[::2] == [first, later, later, first + 3 * later, later]


def test_one_broadcast_serves_the_devices_that_lack_the_same(mecfl):
    line = "plan cost.downlink=true compression.download_bits=4 policy=fedavg report=false rounds=6"
    run = mecfl(f"{line} selection=random selection.count=6 stop.epsilon=null")
    for record in run.rounds:
        slowest = {}
        for row in (row for row in run.devices if row["round"] == record["round"]):
            size = row["download_bytes"]
            slowest[size] = min(slowest.get(size, np.inf), row["rate_bps"])
        assert record["download_s"] == pytest.approx(sum(8 * b / r for b, r in slowest.items()))
    assert len(slowest) > 1
