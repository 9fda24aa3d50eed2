"""Names, ports, proxies and clocks as real networks have them. The device is this process."""

import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from harness import free_ports, until
from relay import Relay

from mecfl.common._data.readers import public
from mecfl.common._flower.fleet import DisconnectedError, Fleet, _Client
from mecfl.common._protocol.join import read_join

JOB = "cell.devices=1 cell.samples=200 rounds=4 stop.epsilon=null policy=fixed"


def test_a_name_that_only_the_system_knows_and_mapped_ports_and_a_proxy_setting(
    mecfl, net, monkeypatch
):
    resolve, requests, send = socket.getaddrinfo, [], _Client.post
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda host, *a, **k: resolve("127.0.0.1" if host == "edge.local" else host, *a, **k),
    )
    monkeypatch.setattr(_Client, "post", lambda *call: requests.append(call[2]) or send(*call))
    monkeypatch.setenv("ALL_PROXY", "socks5://127.0.0.1:9")
    monkeypatch.setenv("no_proxy", "localhost,[::1]")
    with Relay(net.port) as fleet, Relay(net.offload_port) as side:
        mecfl(
            f"invite d00 host=edge.local server.port={fleet.port} server.offload_port={side.port}"
        )
        server = net.server(f"{JOB} rounds=20")
        mecfl("device join=d00.join once=true")
        server.ends()
    net.run.assert_same_as(mecfl(f"run {JOB} rounds=20"))

    # A round takes one request, and no new connection.
    assert side.connections == 2
    assert sum("piece" in path for path in requests) == 1  # the answer to the farewell
    assert len(requests) < 30


def test_the_default_address_takes_ipv6(mecfl, net, spawn):
    host = "::1"
    try:
        socket.create_server((host, 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    net.invite("d00", host=host)
    ports = f"server.port={net.port} server.offload_port={net.offload_port} server.page_port=null"
    server = spawn(f"server {ports} {JOB} report=false out=served", forked=True)
    server.says("Listening")
    socket.create_connection(("127.0.0.1", net.port)).close()
    mecfl("device join=d00.join once=true")
    server.ends()
    assert set(net.run.column("status")) == {"ok"}


@pytest.mark.parametrize(
    ("wrong", "problem"), [("closed", "cannot be reached"), ("fleet", "is not this server's side")]
)
def test_a_side_channel_that_never_opens_is_told_on_both_sides_and_exposes_nothing(
    mecfl, net, wrong, problem
):
    port = net.port if wrong == "fleet" else free_ports(1)[0]
    mecfl(f"invite d00 host=127.0.0.1 server.port={net.port} server.offload_port={port}")
    server = net.server(JOB)
    device = mecfl("device join=d00.join once=true")
    for said in (device.err, server.ends().partition("round 1")[0]):
        assert problem in said
        assert "server.offload_port" in said
    rows = {(r["status"], r["sent_bytes"], r["exposure"], r["trained"]) for r in net.run.devices}
    assert rows == {("offload_failed", 0, 0, 200)}
    assert [path.name for path in Path("home/exposure/public").iterdir()] in ([], ["d00.lock"])


def test_the_server_names_a_wrong_clock_and_a_failed_download(mecfl, net, monkeypatch):
    net.invite("d00")
    server = net.server(JOB)
    server.says("Listening")
    fleet = Fleet(read_join(Path("d00.join")))

    def reason():
        try:
            with fleet.session():
                return "none"
        except DisconnectedError as error:
            return "clock" in str(error) and str(error)

    for times, (seconds, way) in enumerate([(3600, "ahead of"), (-86400, "behind")], 1):
        with monkeypatch.context() as clock:
            wrong = datetime.now(UTC) + timedelta(seconds=seconds)
            clock.setattr("flwr.supernode.node_auth_http_interceptor.now", lambda t=wrong: t)
            assert "clock" in until(reason) == reason()
        server.says(f"s {way} the server's")
        assert server.output.count("d00 is refused: its clock is") == times
        assert reason() == "none"

    # Exit status 2 would keep systemd from starting the device again.
    def fail(*_, **__):
        raise OSError("the network is down")

    monkeypatch.setattr(public, "_torchvision", fail)
    monkeypatch.setattr(
        "mecfl.client._data.training_set",
        lambda *_, **__: public._fetch(public._DOWNLOADS["mnist"], Path("root")),
    )
    assert "the network is down" in mecfl("device join=d00.join once=true", status=1).err
    server.says("d00 cannot join: it cannot download the public data set")
