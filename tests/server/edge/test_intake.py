import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from harness import until

from mecfl.client._offload.uplink import Uplink
from mecfl.common._data.spec import Spec
from mecfl.common._protocol.addresses import TICKET_KEY
from mecfl.common._protocol.offload_pb2 import Header, Piece
from mecfl.common._protocol.offload_pb2_grpc import OffloadStub
from mecfl.server._edge.intake import BadUploadError, Intake, read_header, read_samples
from mecfl.server._edge.side_channel import Endpoint, side_channel

SPEC = Spec(shape=(3,), dtype="float32", classes=("a", "b"), columns=None, mean=(0,), scale=(1,))


def pieces(count, offloaded=None, label=1, value=0.5, extra=b""):
    content = np.array([((value,) * 3, label)] * count, SPEC.record).tobytes() + extra
    header = Header(offloaded=offloaded or count, sent=count, exposed=count)
    return [
        Piece(header=header),
        *(Piece(samples=content[i : i + 5]) for i in range(0, len(content), 5)),
    ]


@pytest.fixture
def edge():
    intake = Intake(SPEC.record, keep=True, check=SPEC.label_fault)
    with (
        side_channel(intake, Endpoint("127.0.0.1")) as port,
        grpc.insecure_channel(f"127.0.0.1:{port}") as channel,
    ):

        def upload(secret, content):
            return OffloadStub(channel).Upload.future(iter(content), 60, [(TICKET_KEY, secret)])

        yield intake, upload


def test_a_ticket_works_once_and_only_in_its_round(edge):
    intake, upload = edge
    tickets = intake.open({"pi": 5})
    assert upload("guess", pieces(2)).code() == grpc.StatusCode.UNAUTHENTICATED
    assert upload(tickets["pi"].secret, pieces(2)).code() == grpc.StatusCode.OK
    again = upload(tickets["pi"].secret, pieces(3))
    assert (again.code(), again.details()) == (
        grpc.StatusCode.ALREADY_EXISTS,
        "the ticket is used; its first upload counts",
    )
    assert len(intake.collect(tickets, None)) == 2
    intake.open({"pi": 5})
    assert (
        upload(tickets["pi"].secret, pieces(2)).details()
        == "the ticket is wrong, or its round is over"
    )


def test_kept_samples_are_not_sent_again(edge):
    intake, upload = edge
    for content, expected in [
        (pieces(2, value=1), [1, 1]),
        (pieces(1, offloaded=3, value=2), [1, 1, 2]),
        (pieces(0, offloaded=1), [1]),
        (pieces(0, offloaded=3), [1, 1, 2]),
    ]:
        tickets = intake.open({"pi": 5})
        upload(tickets["pi"].secret, content).result()
        assert intake.collect(tickets, None)["x"][:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (pieces(6), "more than the ticket's 5"),
        (pieces(2, extra=b"x"), "more bytes"),
        (pieces(2, label=2), "a label is not one of the 2 classes"),
        (pieces(2, value=np.inf), "NaN or an infinite value"),
        (pieces(2, offloaded=3), "do not make 3"),
        (pieces(2)[1:], "does not start with a header"),
        (pieces(2)[:1] * 2, "has no samples"),
    ],
)
def test_a_bad_upload_is_refused_and_holds_nothing_up(edge, content, reason):
    intake, upload = edge
    tickets = intake.open({"pi": 5})
    assert reason in upload(tickets["pi"].secret, content).details()
    assert reason in tickets["pi"].refusal
    assert len(intake.collect(tickets, None)) == 0


def test_a_stalled_upload_blocks_nobody_and_is_discarded(edge):
    intake, upload = edge
    tickets, release = (
        intake.open(dict.fromkeys(["stalls", "retries", "fine"], 5)),
        threading.Event(),
    )

    def stalling():
        yield from pieces(4)[:-1]
        release.wait()

    stalled = [upload(tickets[name].secret, stalling()) for name in ("stalls", "retries")]
    until(lambda: tickets["stalls"].header and tickets["retries"].header)
    upload(tickets["fine"].secret, pieces(1)).result()
    upload(tickets["retries"].secret, pieces(2)).result()
    assert len(intake.collect(tickets, 0.1)) == 3
    assert [call.code() for call in stalled] == [grpc.StatusCode.CANCELLED] * 2
    release.set()


@pytest.mark.slow
def test_an_offload_far_past_grpcs_message_limit_arrives_over_tls():
    spec = SPEC.model_validate(SPEC.model_dump() | {"shape": (1, 2500, 2500), "dtype": "uint8"})
    x = np.random.default_rng(0).integers(256, size=(17, *spec.shape), dtype=np.uint8)
    data = np.zeros(17, spec.record)
    data["x"] = x
    intake, at = Intake(spec.record), Endpoint.for_emulation("127.0.0.1")
    with side_channel(intake, at) as port:
        tickets = intake.open({"pi": 17})
        job = (tickets["pi"].secret, Header(offloaded=17, sent=17), data, np.arange(len(data)))
        stranger = Endpoint.for_emulation("127.0.0.1").authority
        assert not Uplink("127.0.0.1", port, stranger).send(*job)
        assert Uplink("127.0.0.1", port, at.authority).send(*job)
        assert x.nbytes > 100e6
        assert np.array_equal(intake.collect(tickets, None)["x"], x)
    assert intake.stored("pi") == 0


@pytest.mark.slow
def test_many_devices_shake_hands_at_once():
    data = np.zeros(1, SPEC.record)
    intake, at = Intake(SPEC.record), Endpoint.for_emulation("127.0.0.1")
    tickets = intake.open({f"d{index}": 1 for index in range(300)})
    with side_channel(intake, at) as port, ThreadPoolExecutor(16) as threads:

        def send(ticket):
            uplink = Uplink("127.0.0.1", port, at.authority)
            seconds = uplink.send(
                ticket.secret, Header(offloaded=1, sent=1), data, np.arange(len(data))
            )
            uplink._channel.close()
            return seconds

        assert all(threads.map(send, tickets.values()))
        assert len(intake.collect(tickets, None)) == 300


def test_fuzzed_uploads_are_refused_or_valid():
    draw, refused = np.random.default_rng(0), 0
    for _ in range(3000):
        content = pieces(draw.integers(4))
        for _ in range(draw.integers(1, 4)):
            counts = draw.choice([0, 1, 2, 3, 2**32 - 1], 3).tolist()
            junk = [
                Piece(),
                Piece(samples=draw.bytes(draw.choice([1, 5, 13]))),
                Piece(header=Header(offloaded=counts[0], sent=counts[1], exposed=counts[2])),
            ]
            place = draw.integers(len(content) + 1)
            content[place : place + draw.integers(2)] = junk[draw.integers(4) :][:1]
        try:
            stream = iter(content)
            records = read_samples(
                stream, read_header(stream, 3, 1).sent, SPEC.record, SPEC.label_fault
            )
        except BadUploadError:
            refused += 1
        else:
            assert len(records) <= 3
            assert np.isfinite(records["x"]).all()
            assert (records["y"] < 2).all()
    assert 2000 < refused < 3000
