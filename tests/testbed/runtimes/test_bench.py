"""A run on real devices records what ran, and a lab can go from one run to the next."""

import json
import re
from pathlib import Path

import pytest
import torch
import yaml
from harness import ROOT, write_flowers
from owners import Owners, server_line

import mecfl as api
from mecfl.client._declining import Reason
from mecfl.client._home import log
from mecfl.common._settings.fields import flat
from mecfl.common._settings.keys import CONF, built_in

NET = """
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, width=8, p=0.0, bias=True, act="relu", path=None, depth=0):
        super().__init__()
        self.noise = nn.Parameter(torch.randn(width, 784))
        self.more = nn.ModuleList(nn.Identity() for _ in range(depth))
        self.drop, self.head = nn.Dropout(p), nn.Linear(width, 10, bias)

    def forward(self, x):
        return self.head(self.drop(torch.relu(x.flatten(1) @ self.noise.T / 28)))
"""
OWN = "model._target_=nets.Net"
SMALL = "cell.devices=1 cell.samples=100 rounds=2 stop.epsilon=null server.wait_s=0.3"
TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    Path("nets.py").write_text(NET)

    def run(line, owners, tamper=lambda message: None, status=0):
        Owners(net, monkeypatch, {"d00": owners} if isinstance(owners, str) else owners, tamper)
        return mecfl(f"{server_line(net)} {SMALL} {line}", status=status)

    return run


def test_the_servers_numbers_reach_the_owners_class(serve, mecfl):
    line = f"{OWN} +model.p=0.9 +model.width=16"
    serve(line, f"{OWN} out=mine").assert_same_as(mecfl(f"run {SMALL} {line}"))
    assert json.loads(Path("mine/model.json").read_text())["model"]["width"] == 16


@pytest.mark.parametrize(
    ("servers", "owners", "named"),
    [
        ("+model.p=0.9", "+model.p=0.5", "p"),
        ("", "+model.p=0.5", "p"),
        ("+model.bias=false", "", "bias"),
        ("+model.bias=0", "", "bias"),
        ("+model.act=gelu", "", "act"),
        ("", "+model.act=gelu", "act"),
        ("+model.path=3", "", "path"),
        ("+model.act={_target_:os.getcwd}", "", "act"),
    ],
)
def test_any_other_difference_is_declined_by_name(serve, servers, owners, named):
    run = serve(f"{OWN} {servers}", f"{OWN} {owners}", status=1)
    assert f"the run has model.{named}=" in run.err and Reason.OTHER_ARGUMENTS in run.err
    serve(f"{OWN} {servers}", f"{OWN} {servers}")


def test_a_rules_flags_are_the_owners_to_give_too(serve):
    Path("rules.py").write_text(
        "from mecfl.client.local.sgd import Sgd\n"
        "class Mine(Sgd):\n    pull: float = 0\n    eager: bool = False\n"
    )
    rule = "local._target_=rules.Mine"
    serve(f"{rule} +local.pull=2", rule)
    assert "the run has local.eager=true" in serve(f"{rule} +local.eager=true", rule, status=1).err


@pytest.mark.parametrize("huge", [{"width": 10**6}, {"depth": 10**9}])
def test_a_models_size_is_checked_before_it_takes_memory(serve, mecfl, huge):
    def lie(message):
        if text := message.content["mecfl"].get("Job"):
            job = json.loads(text)
            job["own_parts"]["model"]["given"] |= huge
            message.content["mecfl"]["Job"] = json.dumps(job)

    assert "the limit is 16," in serve(f"{OWN} +model.p=0.1", OWN, lie, status=1).err
    assert "the limit is 2," in mecfl(f"run {OWN} +model.width=10000000000", status=2).err


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [("torch.relu", "torch.tanh", "model"), ("/ 28", "/ 27", "model"), ("0.0)", "0.1)", "loss")],
)
def test_other_code_is_declined(serve, old, new, part):
    code = (
        NET + "def loss(a, b):\n    return nn.functional.cross_entropy(a, b, label_smoothing=0.0)"
    )
    Path("nets.py").write_text(code)
    Path("theirs.py").write_text(code.replace(old, new))
    line = f"{OWN} train.loss=nets.loss"
    run = serve(line, line.replace("nets", "theirs"), status=1)
    assert f"the device's {part} (theirs." in run.err and Reason.OTHER_CODE in run.err


def test_resident_devices_sweep_a_width_and_take_up_an_edit(mecfl, net):
    Path("nets.py").write_text(NET)
    names = "abc"
    devices = [net.device(name, f"{OWN} out={name}") for name in names]
    line = f"{OWN} cell.devices=3 cell.samples=100 rounds=2"
    net.server(f"-m {line} +model.width=4,12,6").ends()
    runs = api.load("served")
    assert [len(torch.load(run.folder / "model.pt")["noise"]) for run in runs] == [4, 12, 6]
    assert all({row["status"] for row in run.devices} == {"ok"} for run in runs)
    for run in runs:
        text = (run.folder / "run.log").read_text()
        assert "Traceback" not in text
        for event in ("a joined", "round 2/2 .* loss"):
            assert re.search(f"^{TIME}.*{event}", text, re.MULTILINE), text

    Path("served").rename("sweep")
    Path("nets.py").write_text(NET.replace("torch.relu", "torch.sigmoid"))
    net.server(line).ends()
    assert set(net.run.column("status")) == {"ok"}
    for name, device in zip(names, devices, strict=True):
        device.says("The run is over", times=4)
        lines = Path(name, "device.log").read_text()
        assert len(re.findall(f"^{TIME}.*round 2: gamma", lines, re.MULTILINE)) == 4


def test_a_devices_log_is_bounded_and_a_strangers_file_is_left_alone(monkeypatch, caplog):
    monkeypatch.setattr(log, "MOST_BYTES", 2000)
    handler = log.device_log(Path())
    for number in range(300):
        handler.handle(log.logging.makeLogRecord({"msg": f"line {number}"}))
    text = Path("device.log").read_text()
    assert len(text) <= 2000 and text.endswith("line 298\nline 299\n") and text.startswith("#")
    Path("device.log").write_text("mine")
    log.device_log(Path()).handle(log.logging.makeLogRecord({"msg": "a line"}))
    assert Path("device.log").read_text() == "mine" and "is not mecfl's" in caplog.text


@pytest.mark.parametrize("has_data", [True, False])
def test_a_run_starts_without_a_dead_device_if_it_may(serve, has_data):
    write_flowers("a.csv", 100, seed=0)
    line, owner = ("", "") if has_data else ("experiment=own", "data.path=a.csv disclose=true")
    owners = {"x": owner, "y": owner}
    assert (
        "server.start_with"
        in serve(f"{line} cell.devices=4 server.start_with=3", owners, status=1).err
    )
    run = serve(f"{line} cell.devices=3 server.start_with=2", owners)
    assert run.column("device") == ["x", "y"] * 2
    assert "The run started with 2 of 3 devices." in run.summary["warnings"]


def test_a_device_that_cannot_afford_its_samples_says_so(serve):
    run = serve("cell.samples=400 policy=fedavg", "profile=pi4 budget_j=0.004")
    for row in run.devices:
        assert row["trained"] < 400
        assert f"paid for only {row['trained']:.0f} of 400 samples" in row["note"]
    assert run.err.count("paid for only") == 1


def test_a_slow_device_is_called_busy_and_hears_that_it_was_late(net):
    Path("nets.py").write_text(NET)
    Path("rules.py").write_text(
        "import time\nfrom mecfl.client.local.sgd import Sgd\nclass Slow(Sgd):\n"
        "    def train(self, model, batches, context):\n"
        "        time.sleep(2.5 if (context.device, context.round) == ('a', 2) else 0.1)\n"
        "        super().train(model, batches, context)\n"
    )
    rule = "local._target_=rules.Slow"
    slow, _ = (net.device(name, f"{rule} once=true") for name in "ab")
    line = f"{rule} cell.devices=2 cell.samples=50 policy=fedavg stop.epsilon=null"
    net.server(f"{line} rounds=25 deadline.seconds=1.5").ends()
    notes = set(net.run.column("note", device="a", status="offline"))
    assert "it is connected, but still busy with round 2" in notes
    assert "round 2: its reply missed the server's deadline" in slow.ends()


@pytest.mark.parametrize("channel", ["channel=rayleigh", "cell.link=lte cell.distance_m=300"])
def test_a_calibrated_device_keeps_a_gain_that_is_set_unless_its_link_is_slower(
    serve, mecfl, monkeypatch, channel
):
    def measured(hardware, *_):
        rounds.append(1)
        return hardware.model_copy(update={"link_bps": 2e6, "link_was_slow": len(rounds) > 1})

    rounds = []
    monkeypatch.setattr("mecfl.client._hardware.processors.with_link", measured)
    line = f"{channel} rounds=4 policy=fixed policy.delta=0.5"
    run, plan = serve(line, "profile=pi4"), mecfl(f"plan {SMALL} {line}")
    assert run.column("gain_db") == plan.column("gain_db")
    modelled = plan.column("rate_bps")
    assert run.column("rate_bps") == modelled[:2] + [min(one, 2e6) for one in modelled[2:]]


OTHER_VALUES = {
    "cell.devices": "2",
    "cell.bandwidth_hz": "1e7",
    "cell.samples": "60",
    "cell.cpu_ghz": "0.7",
    "cell.budget_j": "3",
    "cell.battery_j": "900",
    "cell.distance_m": "60",
    "cell.shadowing_db": "6",
    "cell.gain_db": "-99",
    "cell.rows": "[{name:d00,gain_db:-99,cpu_ghz:0.7,budget_j:3,samples:60}]",
    "cell.file": "cell.csv",
    "cell.profile": str(ROOT / "common/_machines/processors/pi5.json"),
    "cell.hardware": "pi5",
    "cell.link": "lte",
    "cell.broadcast": "true cell.link=lte",
    "cell.from_link": "[] cell.link=lte",
    "cell.script": "[{round:1,gain_db:-99}]",
    "cell.clock_share": "0.5",
    "cell.torch_device": "meta",
    "channel.name": "rayleigh",
    "channel.tx_power_w": "0.5",
    "channel.noise_dbm_per_hz": "-170",
    "channel.outage_snr_db": "90",
    "channel.path": "log.csv channel=trace",
    "channel.reference_dbm": "3 channel=trace channel.path=log.csv",
    "channel.column": "rsrp channel=trace channel.path=log.csv",
    "partition.name": "shards",
    "partition.shards": "1 partition=shards",
    "partition.alpha": "0.01 partition=dirichlet",
    "partition.column": "mass partition=column",
    "model.name": "mlp",
    "model.hidden": "3 model=mlp",
    "model.arch": "alexnet model=torchvision",
    "model._target_": "torch.nn.Identity",
}


def test_the_other_values_cover_every_setting():
    groups = ("cell", "channel", "partition", "model")
    keys = {key for key, _ in flat(built_in("mecfl")) if key.startswith(groups)}
    for file in (file for group in groups for file in (CONF / group).glob("*.yaml")):
        keys |= {f"{file.parent.name}.{key}" for key in yaml.safe_load(file.read_text())}
    assert keys == OTHER_VALUES.keys()


@pytest.mark.slow
@pytest.mark.parametrize("owner", ["", "profile=pi4 budget_j=20", "cpu_ghz=1 data.path=a.csv"])
def test_each_setting_changes_a_real_run_or_is_refused_or_is_named_as_unused(serve, owner):
    def facts(run):
        constants = ("gain_db", "rate_bps", "cpu_hz", "budget_j", "samples", "capacitance")
        constants += ("tx_power_w",)
        rows = [[row[key] for key in constants] + [bool(row["battery_j"])] for row in run.devices]
        return rows, run.rounds[0]["loss"]

    write_flowers("a.csv", 100, seed=0)
    Path("log.csv").write_text("time,rsrp\n1,-90\n")
    Path("cell.csv").write_text("name,gain_db,cpu_ghz,budget_j\nd00,-99,0.7,3\n")
    line = "rounds=1 policy=fedavg server.wait_s=0.05" + " data=auto data.path=a.csv" * (
        "a.csv" in owner
    )
    usual = facts(serve(line, owner))
    for key, value in OTHER_VALUES.items():
        run = serve(f"{line} {key}={value}", owner, status=(0, 1, 2))
        if not (run.folder / "model.pt").exists():
            assert run.err.splitlines()[-1].startswith("mecfl: ")
        elif facts(run) == usual:
            name = "partition" if key.startswith("partition") else key
            assert re.search(f"{name}.* not used", " ".join(run.summary["warnings"])), key
            section, _, last = key.partition(".")
            assert last not in yaml.safe_load((run.folder / "config.yaml").read_text())[section]


def test_a_rows_constants_that_a_device_overrules_are_named(serve):
    run = serve(f"cell.rows={OTHER_VALUES['cell.rows']}", "profile=pi4 budget_j=20")
    said = " ".join(run.summary["warnings"])
    assert "the rows' cpu_ghz is not used for 'd00'" in said and "the rows' budget_j" in said


@pytest.mark.parametrize("link", ["", "cell.link=lte cell.hardware=pi5"])
def test_the_devices_of_a_real_run_can_be_emulated(serve, mecfl, link):
    write_flowers("a.csv", 150, seed=0)
    write_flowers("test.csv", 900, seed=1)
    owners = {"a": "profile=pi4 budget_j=9", "b": "budget_j=5 battery_j=99"}
    owners = {name: f"{line} data.path=a.csv" for name, line in owners.items()}
    line = f"{link} data=auto data.path=test.csv cell.devices=2 policy=fedavg rounds=1"
    real = serve(f"{line} edge.measure=false", owners)
    again = f"run --config-dir {real.folder} --config-name config"
    told = mecfl(again).err
    assert "only tested on" in told and f"add cell.file={real.folder / 'cell.csv'}" in told
    emulated = mecfl(f"{again} cell.file={real.folder / 'cell.csv'}")
    for key in ("time_s", "energy_j", "budget_j", "samples", "rate_bps", "battery_j"):
        wanted = [value or 0 for value in real.column(key)]
        assert [value or 0 for value in emulated.column(key)] == pytest.approx(wanted, rel=0.02), (
            key
        )
