import json
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord

from mecfl.client.local.scaffold import Scaffold
from mecfl.common._cost.profile import Profile
from mecfl.common._protocol import messages
from mecfl.common._protocol.messages import Report
from mecfl.common._protocol.offload_pb2 import Header
from mecfl.common._settings.learning import CompressionConfig
from mecfl.server._devices.replies import (
    UnheardError,
    content_of,
    read_report,
    status_of,
)
from mecfl.server._edge.arrivals import after_upload
from mecfl.server._edge.intake import Ticket
from mecfl.server._traffic import Traffic
from mecfl.testbed._runtimes.inprocess import InProcessGrid

PROFILE = Profile(
    name="pi", cpu_hz=1e9, budget_j=5, tx_power_w=0.2, cycles_per_byte=10, capacitance=1e-26,
    samples=100, max_offload=50, exposed=20,
)  # fmt: skip
REPORT = Report(round=3, status="ok", offloaded=10, gamma=0.5, profile=PROFILE)
WEIGHTS = np.ones(4, dtype=np.float32)
PACKING = SimpleNamespace(sizes=[4], is_trainable=[True], trainable={"w": (4,)})
TRAFFIC = Traffic(PACKING, CompressionConfig(), Scaffold())


def read(content, delivered=True):
    InProcessGrid(1, paced=False)  # Flower makes no message outside a run
    ticket = Ticket("pi", 50, "secret", Header(offloaded=10, sent=10, exposed=30), delivered)
    try:
        content = content_of(content and Message(content, 1, "train"))
        status, note = status_of(read_report(content, 3, ticket, PROFILE, None), ticket)
        weights = TRAFFIC.decode(messages.raw_in(content)).weights
    except (UnheardError, ValueError) as error:
        status, note, weights = getattr(error, "status", "invalid"), str(error), None
    profile, offloaded = after_upload(ticket, PROFILE)
    return SimpleNamespace(
        status=status, note=note, weights=weights, profile=profile, offloaded=offloaded
    )


def changed(weights=WEIGHTS, rule=WEIGHTS.tobytes(), **changes):  # noqa: B008
    raw = {} if weights is None else {"weights": weights.tobytes()}
    return messages.pack(REPORT.model_copy(update=changes), rule=rule, **raw)


def test_statuses_of_honest_devices():
    assert read(changed()).status == "ok"
    assert read(changed(), delivered=False).status == "offload_failed"
    late = read(None)
    assert (late.status, late.offloaded, late.profile.exposed) == ("late", 10, 30)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (changed(weights=WEIGHTS * np.nan), "NaN or infinite"),
        (changed(weights=WEIGHTS * np.inf), "NaN or infinite"),
        (changed(weights=WEIGHTS * 1e30), "above 1e8"),
        (changed(weights=WEIGHTS[:3]), "12 bytes, and not 16"),
        (changed(weights=None), "0 bytes, and not 16"),
        (changed(rule=(WEIGHTS * np.nan).tobytes()), "NaN or infinite"),
        (changed(rule=WEIGHTS[:3].tobytes()), "rule's part has 12 bytes, and not 16"),
        (changed(rule="sixteen letters."), "rule's part has 0 bytes"),
        (changed(profile=PROFILE.model_copy(update={"name": "other"})), "another name"),
        (changed(skipped=91), "skips more samples"),
        (changed(round=2), "round 2, not 3"),
        (changed(offloaded=51), "more than it may"),
        (changed(offloaded=9), "differ in their counts"),
        (changed(gamma=2.0), "gamma"),
        (changed(gamma=None), "does not fit"),
        (changed(profile=PROFILE.model_copy(update={"samples": 10**6})), "samples has changed"),
        (changed(profile=PROFILE.model_copy(update={"exposed": 0})), "exposure is too low"),
        (
            changed(profile=PROFILE.model_copy(update={"max_offload": 101})),
            "more samples may leave",
        ),
    ],
)
def test_a_bad_reply_is_left_out_with_its_reason(content, reason):
    answer = read(content)
    assert (answer.status, answer.weights) == ("invalid", None)
    assert reason in answer.note


@pytest.mark.slow
def test_fuzzed_replies_are_refused_or_valid():
    draw, refused = np.random.default_rng(0), 0
    junk = [None, -1, 0, 1e308, 10**30, float("nan"), "x", "\x1b[2J", [], {}, True, 0.5]
    for _ in range(3000):
        content, report = changed(), REPORT.model_dump()
        part = [report, report["profile"]][draw.integers(2)]
        part[draw.choice([*part, "extra"])] = junk[draw.integers(len(junk))]
        data = bytearray(content["mecfl"]["weights"])
        data[draw.integers(len(data))] = draw.integers(256)
        match draw.integers(5):
            case 0 | 1:
                content["mecfl"]["Report"] = json.dumps(report)[: draw.choice([10**4, 10**4, 40])]
            case 2:
                del content["mecfl"]["weights"]
                content["weights"] = ArrayRecord(
                    {"bytes": Array("object", (9**9,), "pickle", bytes(data))}
                )
            case 3:
                del content["mecfl"]["weights"]
                content[draw.choice(["mecfl", "weights"])] = MetricRecord({"Report": 1})
            case _:
                content["mecfl"] = ConfigRecord({"Report": draw.bytes(9)})
        answer = read(content)
        refused += answer.status == "invalid"
        assert answer.weights is None or np.isfinite(answer.weights()).all()
        assert (answer.note or "").isprintable()
    assert 2000 < refused < 3000
