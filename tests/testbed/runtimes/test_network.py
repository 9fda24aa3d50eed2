import socket
import ssl
import stat
from pathlib import Path

import httpx
import psutil
import pytest
import torch
from flwr.proto.fleet_pb2 import ActivateNodeRequest, PullMessagesRequest, PushMessagesRequest
from flwr.proto.node_pb2 import Node
from harness import NETS, STATEFUL, free_ports, until, write_flowers, write_pets

from mecfl.common._flower import shortcut
from mecfl.common._flower.fleet import DisconnectedError, Fleet
from mecfl.common._protocol.join import read_join

BIG_NET = """
from torch import nn

def Net(in_features, num_classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(in_features, 1500), nn.BatchNorm1d(1500),
                         nn.ReLU(), nn.Linear(1500, num_classes))
"""


def test_three_devices_give_the_emulated_result_and_stay_for_the_next_run(mecfl, net):
    Path("cell.csv").write_text(
        "name,gain_db,cpu_ghz,budget_j,samples\npi,-110,1,20,800\nmac,-95,2,90,1500\nnuc,-100,1.5,50,1200\n"
    )
    devices = [net.device(name, "") for name in ("pi", "mac", "nuc")]
    assert stat.S_IMODE(Path("pi.join").stat().st_mode) == 0o600
    devices[0].says(f"Waiting for the server at 127.0.0.1:{net.port}")
    settings = "cell.file=cell.csv rounds=3 offload.max_exposure=0.5"
    parts = "local=scaffold compression=quantize aggregation.combine=trimmed_mean"
    assert "mac joined with 1500 samples" in net.server(f"{settings} {parts}").ends()
    net.run.assert_same_as(mecfl(f"run {settings} {parts}"))

    # The next run picks other samples, but the record on disk keeps each device under its cap.
    net.run.folder.rename("first")
    said = net.server(
        f"{settings} policy=fixed policy.delta=0.1 pace=true cost.cycles_per_byte=500"
    ).ends()
    assert "0.0% of the samples left their device for the first time, and 50.0% had left" in said
    assert {*net.run.column("earlier_exposure"), net.run.summary["earlier_exposure"]} == {0.5}
    mecfl("report served")
    assert "50.0% had left in earlier runs" in (net.run.folder / "report.html").read_text()
    assert set(net.run.column("exposure")) == {0.5}
    assert all(row["wall_s"] >= row["time_s"] for row in net.run.rounds)

    for method in ("hybrid", "central"):
        net.run.folder.rename(f"before-{method}")
        line = f"{settings} method={method} rounds=5 stop.epsilon=null"
        net.server(line).ends()
        assert net.run.rounds[-1]["edge_processed"] > 0
        assert net.run.column("sent_bytes") == mecfl(f"plan {line}").column("sent_bytes")
    for device in devices:
        device.terminate()
        assert device.ends().count("The run is over") == 4


def test_devices_with_their_own_tables(net):
    write_flowers("test.csv", 300, seed=0)
    write_flowers("a.csv", 300, seed=1)
    write_flowers("b.csv", 300, seed=2, classes=("rose", "lily"))
    write_flowers("c.csv", 300, seed=3, order=(3, 2, 0, 1))
    Path("odd.csv").write_text(Path("a.csv").read_text().replace("mass", "weight"))
    own = "once=true data=csv data.label=kind data.path="
    server = net.server("data=csv data.path=test.csv data.label=kind cell.devices=3 rounds=5")
    message = "the device's odd.csv lacks the column 'mass', which the server's test set has"
    odd = net.device("odd", own + "odd.csv")
    devices = [net.device(n, own + f"{n}.csv") for n in "ab"]
    assert message in odd.ends(2)
    devices.append(net.device("c", own + "c.csv offload.max_exposure=0.2"))
    assert "odd cannot join: its data does not fit" in server.ends()
    assert "weight" not in server.output
    assert net.run.summary["accuracy"] > 0.95
    assert net.run.column("exposure", round=5) == [0, 0, 0.2]
    assert "None will leave this device" in devices[0].ends()


def test_a_large_own_model_is_built_only_where_its_owner_names_it(mecfl, net):
    Path("big_net.py").write_text(BIG_NET)
    settings = "model._target_=big_net.Net cell.devices=1 cell.samples=200 rounds=2"
    server = net.server(settings)
    assert "add model._target_=" in net.device("d00").ends(2)
    net.device("d00", "once=true model._target_=big_net.Net").ends()
    server.ends()
    assert (net.run.folder / "model.pt").stat().st_size > 4 * 2**20
    net.run.assert_same_as(mecfl(f"run {settings}"))


def test_a_stock_supernode_takes_the_join_file(mecfl, net, spawn):
    net.invite("d00")
    server = net.server("cell.devices=1 rounds=1 deadline.grace_s=120")
    server.says("Listening")
    node = spawn(
        f"--superlink 127.0.0.1:{net.port} --root-certificates d00.join --port {free_ports(1)[0]} "
        "--auth-supernode-private-key d00.join --node-config",
        f'join="{Path("d00.join").absolute()}"',
        program="flower-supernode",
        env={"FLWR_HOME": str(Path("flwr").absolute())},
    )
    try:
        server.ends()
    finally:
        for child in psutil.Process(node.pid).children(recursive=True):
            child.kill()
    net.run.assert_same_as(mecfl("run cell.devices=1 rounds=1"))


def test_the_public_port_refuses_all_but_invited_devices(mecfl, net, monkeypatch):
    server = net.server("cell.devices=5")
    server.says("Listening")
    net.invite("pi", "mac")  # while it runs, and with a host that its certificate lacked
    tls = ssl.create_default_context(cadata=read_join(Path("pi.join")).authority)

    def post(path, request=None):
        headers = {"content-type": "application/protobuf"}
        content = request.SerializeToString() if request else b""
        return httpx.post(
            f"https://127.0.0.1:{net.port}{path}",
            content=content,
            headers=headers,
            verify=tls,
            trust_env=False,
        )

    def is_up():
        try:
            return post("/").status_code
        except httpx.ConnectError:
            return None

    until(is_up)
    for path in ("/v1/control/start-run", "/v1/runtime/pull-task-input", "/v1/fleet/register-node",
                 "/v1/fleet/%2e%2e/control/list-runs", "/docs"):  # fmt: skip
        assert "only Flower's fleet routes" in post(path).text
    assert (
        "no invitation"
        in post("/v1/fleet/activate-node", ActivateNodeRequest(public_key=b"x")).text
    )

    pi, mac = Fleet(read_join(Path("pi.join"))), Fleet(read_join(Path("mac.join")))
    with pi.session() as pi_id, mac.session() as mac_id:
        assert (
            post(
                "/v1/fleet/pull-messages", PullMessagesRequest(node=Node(node_id=pi_id))
            ).status_code
            == 401
        )
        with pytest.raises(httpx.HTTPStatusError, match="401"):
            mac._client.PullMessages(PullMessagesRequest(node=Node(node_id=pi_id)))
        for path in (shortcut.PATH, shortcut.PIECE_PATH):
            as_pi = mac._client.post(Node(node_id=pi_id), path, [], {})
            with pytest.raises(httpx.HTTPStatusError, match="401"), as_pi:
                pass
        assert post(shortcut.PATH).status_code == 400
        forged = PushMessagesRequest(node=Node(node_id=mac_id))
        forged.messages_list.add().metadata.src_node_id = pi_id
        forged.message_object_trees.add()
        with pytest.raises(httpx.HTTPStatusError, match="403"):
            mac._client.PushMessages(forged)
        with (
            pytest.raises(DisconnectedError, match="another device"),
            Fleet(read_join(Path("pi.join"))).session(),
        ):
            pass

    server.says("Waiting up to")
    connections = psutil.Process(server.pid).net_connections()
    listening = {c.laddr.port for c in connections if c.status == "LISTEN"}
    assert listening == {net.port, net.offload_port}

    Path("renamed.join").write_text(Path("pi.join").read_text().replace("127.0.0.1", "localhost"))
    assert "certificate does not name localhost" in mecfl("device join=renamed.join", status=2).err
    with monkeypatch.context() as other:
        other.setenv("MECFL_HOME", "another server")
        net.invite("stranger")
    assert (
        "not signed by the join file's authority"
        in mecfl("device join=stranger.join", status=2).err
    )
    with monkeypatch.context() as other:
        other.setattr("mecfl.common._protocol.messages.PROTOCOL", "protocol 1")
        assert "the same version of mecfl" in mecfl("device join=mac.join once=true", status=2).err
    server.says("mac cannot join: it speaks")

    device = net.device("pi")
    server.says("pi joined")
    mecfl("invite pi revoke=true")
    assert "was revoked" in device.ends(2)
    server.says("pi left")


@pytest.mark.parametrize("setting", ["port", "offload_port"])
def test_a_port_in_use_is_named(mecfl, setting):
    ports = dict(zip(["port", "offload_port"], free_ports(2), strict=True))
    with socket.create_server(("127.0.0.1", ports[setting])):
        run = mecfl(
            "server server.host=127.0.0.1", *(f"server.{k}={v}" for k, v in ports.items()), status=2
        )
    assert f"is in use; stop what uses it, or set server.{setting}" in run.err
    assert not run.folder.exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("invite pi", "host=null: must be the server's name"),
        ("invite pi host=edge:9092", "A port goes in server.port"),
        ("invite ../pi host=edge", "letters, digits"),
        ("invite pi revoke=true", "pi has no invitation"),
        ("device", "join=NAME.join"),
        ("device join=nowhere.join", "is not a join file"),
    ],
)
def test_wrong_invitations_get_one_line(mecfl, line, message):
    assert message in mecfl(line, status=2).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_join_file_survives_windows(mecfl, encoding):
    mecfl("invite pi host=::1")
    Path("copy.join").write_text(Path("pi.join").read_text(), encoding=encoding, newline="\r\n")
    assert read_join(Path("copy.join")) == read_join(Path("pi.join"))


def test_devices_with_text_and_gaps_take_the_servers_categories_and_frozen_weights(mecfl, net):
    write_pets("test.csv", 200, seed=0)
    write_pets("a.csv", 200, seed=1)
    Path("a.csv").write_text(Path("a.csv").read_text().replace("spotted", "tartan", 3))
    Path("nets.py").write_text(NETS)
    model = "model._target_=nets.Frozen"
    first = mecfl(f"run experiment=own data.path=test.csv {model} seed=5 rounds=1")
    server = net.server(
        f"experiment=own data.path=test.csv cell.devices=1 rounds=3 {model}",
        f"train.init_from={first.folder}",
    )
    net.device("a", f"once=true data.path=a.csv offload.max_exposure=0.2 {model}").ends()
    server.ends()
    assert net.run.summary["accuracy"] > 0.95
    assert net.run.column("exposure")[-1] == 0.2
    (kept,) = Path("home-a/frozen").iterdir()
    frozen = [first.model[name].numpy().tobytes() for name in ("1.weight", "1.bias")]
    assert kept.read_bytes() == b"".join(frozen) == (net.run.folder / "frozen.bin").read_bytes()


def test_state_in_every_part_gives_the_emulated_model_even_if_the_server_is_killed(mecfl, net):
    settings = f"policy=optimal cell.devices=3 stop.epsilon=null {STATEFUL} cell.battery_j=null"
    for name in ("d00", "d01", "d02"):
        net.device(name, "")
    server = net.server(f"{settings} rounds=100")
    server.says("accuracy", times=4)
    server.kill()
    server.wait()
    rounds = f"rounds={net.run.summary['rounds'] + 5}"
    net.server(f"resume=served {rounds}").ends()
    emulated = mecfl(f"run {settings} {rounds}")
    torch.testing.assert_close(net.run.model, emulated.model, rtol=0, atol=0)
    # The devices may have done a round that the killed server did not save, and they pay for it.
    assert [row | {"unreported_j": 0} for row in net.run.devices] == emulated.devices
    assert net.run.summary["energy_j"] == pytest.approx(
        emulated.summary["energy_j"] + sum(net.run.column("unreported_j"))
    )
