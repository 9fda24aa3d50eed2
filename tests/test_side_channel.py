"""The side channel is a library of its own."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mecfl.client._offload.exposure import Cap
from mecfl.client._offload.record import DiskRecord, Fingerprints, RunRecord
from mecfl.client._offload.sender import Sender
from mecfl.client._offload.uplink import Uplink
from mecfl.server._edge.intake import Intake
from mecfl.server._edge.side_channel import Endpoint, side_channel

SAMPLES = np.array([(i, (i, -i)) for i in range(200)], [("id", "<i8"), ("place", "<f2", 2)])


@pytest.mark.parametrize("is_on_disk", [False, True])
def test_samples_arrive_within_the_cap(is_on_disk):
    intake, state, arrived = Intake(SAMPLES.dtype), {}, set()
    with side_channel(intake, Endpoint("127.0.0.1")) as port:
        for round_, count in enumerate([6, 6, 200]):
            record = RunRecord(state, 200)
            if is_on_disk:
                record = DiskRecord(Path("exposure.bin"), Fingerprints.of_positions(200))
            tickets = intake.open({"pi": 200})
            sender = Sender(SAMPLES, Uplink("127.0.0.1", port), Cap(0.05), record)
            leaving = sender.choose(count, round_)
            assert sender.send(tickets["pi"].secret, leaving).result()
            samples = intake.collect(tickets, None)
            assert np.array_equal(samples, SAMPLES[leaving]) and len(samples) == min(count, 10)
            arrived |= set(samples["id"].tolist())
    assert len(arrived) == tickets["pi"].header.exposed == 10
    with pytest.raises(ValueError, match="on record"):
        sender.send(tickets["pi"].secret, np.arange(11))


def test_it_imports_no_settings_no_reader_and_no_framework():
    ends = "mecfl.client._offload.sender, mecfl.server._edge.side_channel"
    code = f"import sys, {ends}; print(*sys.modules)"
    found = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "grpc" in found
    assert not {"hydra", "omegaconf", "pydantic", "flwr", "torch"} & set(found)
    own = [name for name in found if name.startswith("mecfl")]
    assert not [name for name in own if {"_settings", "_data", "_text"} & set(name.split("."))]
    assert len(own) < 25
