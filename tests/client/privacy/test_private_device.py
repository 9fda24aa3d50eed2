"""What a private device sends, and how its owner's budget holds against a server."""

import json
from pathlib import Path

import numpy as np
import privacy_oracle
import pytest
from harness import read_csv
from owners import Owners, server_line
from sensor_logs import greenhouse, save

from mecfl.common._protocol.messages import Profile

SCHEMA = "label: state\nclasses: [shut, ajar, open]\ncolumns: {heat: [5, 35], bed: [front, back]}"
SERVER = "experiment=own data.schema=schema.yaml cell.devices=1 aggregation=mean train.steps=2"
SERVER += " policy=optimal"
RECORD = Path("home-a/privacy/own.json")

# None of these depends on what a sample holds. docs/privacy.md lists them for owners.
PROFILE = {
    *("samples", "rows", "max_offload", "exposed", "test_samples", "on_reserve", "battery_j"),
    *("spent_j", "privacy", "name", "index", "check_samples"),
}
COUNT = {"epsilon", "delta", "steps", "noise_multiplier", "sampling_rate", "is_spent"}
HARDWARE = {
    *("cpu_hz", "budget_j", "tx_power_w", "cycles_per_byte", "capacitance", "min_hz", "hardware"),
    *("calibrated", "exponent", "idle_w", "round_s", "assumed", "from_owner", "link_was_slow"),
}
REPORT = {"round", "status", "offloaded", "skipped", "gamma", "spent_before_j", "profile"}
PROFILE |= HARDWARE
SAFE = {"Profile": PROFILE, "profile": PROFILE, "Report": REPORT, "privacy": COUNT}


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    Path("schema.yaml").write_text(SCHEMA)
    save(greenhouse(400), "a.csv")

    def run(server="", owner="", tamper=lambda message: None, status=0):
        grid = Owners(net, monkeypatch, {"a": f"data.path=a.csv out=a {owner}"}, tamper)
        line = server if "resume=" in server else f"{SERVER} rounds=3 server.wait_s=0.3 {server}"
        run = mecfl(f"{server_line(net)} {line}", status=status)
        run.grid, run.told = grid, grid.told("a")
        return run

    return run


def on_record():
    runs = json.loads(RECORD.read_text())["runs"].values()
    return [(s["noise_multiplier"], s["sampling_rate"], s["count"]) for run in runs for s in run]


def check_fields(kind, fields):
    given = {name: value for name, value in fields.items() if value is not None}
    assert given.keys() <= SAFE[kind], kind
    for name in given.keys() & SAFE.keys():
        check_fields(name, given[name])


@pytest.mark.parametrize("owner", ["", "profile=pi4 budget_j=9 offload.max_exposure=0.1"])
def test_every_field_is_known_to_be_safe_and_none_changes_with_the_data(serve, owner):
    assert PROFILE | {"link_bps"} == set(Profile.model_fields)
    told = []
    odd = greenhouse(400, seed=1).astype({"heat": object})
    odd.loc[:380, "state"], odd.loc[381:390, "state"], odd.loc[7, "heat"] = "secret", None, "hot"
    for table in (greenhouse(400), odd):
        save(table, "a.csv")
        run = serve("privacy.epsilon=2 policy=fedavg", f"disclose=true {owner}")
        assert not [reply for _, _, reply in run.grid.replies if reply.has_error()]
        assert all(set(reply.content) <= {"mecfl"} for _, _, reply in run.grid.replies)
        assert run.told.keys() == {"version", "Profile", "Report", "weights"}
        for kind in ("Profile", "Report"):
            for text in run.told[kind]:
                check_fields(kind, json.loads(text))
        told.append([run.told["Profile"], run.told["Report"]])
    assert told[0] == told[1]
    assert read_csv(Path("a/receipts.csv"))[0]["accuracy"] is not None
    assert json.loads(told[0][0][0])["test_samples"] == 0
    assert "391 row(s) add nothing" in run.err


def test_the_noise_has_its_stated_deviation_and_differs_between_runs_of_one_seed(serve):
    server = "privacy.epsilon=0.1 privacy.clip=3 model=mlp model.hidden=2000 train.steps=1 rounds=1"
    sent = []
    for _ in range(2):
        run = serve(f"{server} train.lr=0.5 train.batch_size=16")
        sent.append(np.frombuffer(run.told["weights"][0], "<f4"))
    stated = 0.5 * run.devices[0]["noise_multiplier"] * 3 / 16
    assert (sent[0] - sent[1]).std() / 2**0.5 == pytest.approx(stated, rel=0.04)


def test_the_lower_epsilon_and_delta_hold_even_if_the_server_asks_for_no_noise(serve):
    for server, epsilon, delta in [
        ("", 1, 1e-5),
        ("privacy.epsilon=50 privacy.delta=0.1", 1, 1e-5),
        ("privacy.epsilon=0.5 privacy.delta=1e-8", 0.5, 1e-8),
    ]:
        last = serve(server, "privacy.epsilon=1 privacy.total_epsilon=9").devices[-1]
        assert last["epsilon"] == pytest.approx(epsilon, rel=1e-3)
        assert privacy_oracle.of_row(last, delta) == pytest.approx(epsilon, rel=0.03)
    receipt = read_csv(Path("a/receipts.csv"))[-1]
    assert receipt["total_epsilon"] == pytest.approx(privacy_oracle.epsilon(on_record()), rel=0.03)


def test_the_total_holds_over_runs_and_a_spent_device_sits_out(serve):
    runs = [
        serve("privacy.epsilon=2", "privacy.total_epsilon=2.6", status=(0, 1)) for _ in range(4)
    ]
    assert runs[0].column("status") == ["ok"] * 3
    assert runs[-1].column("status") == ["privacy_spent"]
    assert "left out every device: 1 privacy_spent" in runs[-1].summary["error"]
    assert sum(len(run.told.get("weights", [])) for run in runs) * 2 == sum(
        count for _, _, count in on_record()
    )
    assert 2.3 < privacy_oracle.epsilon(on_record()) <= 2.6
    refused = serve("", "privacy.total_epsilon=2.6", status=1)
    assert "no run without noise" in refused.err
    assert "weights" not in refused.told


def test_a_server_that_repeats_a_round_or_hides_the_count_gets_no_more(serve):
    run = serve("out=first rounds=2 privacy.rounds=3", "privacy.epsilon=1")
    greeting, orders = [], []

    def keep(message):
        (orders if message.metadata.message_type == "train" else greeting).append(message)

    grid = serve("resume=first rounds=9", "privacy.epsilon=1", keep).grid  # a restarted device
    assert len(orders) == 1
    del greeting[0].content["mecfl"]["Past"]
    grid.push_messages([greeting[0], orders[0], orders[0]])
    assert [json.loads(text)["status"] for text in grid.told("a")["Report"]] == [
        *("ok", "privacy_spent", "privacy_spent")
    ]
    assert len(grid.told("a")["weights"]) == 1
    assert on_record() == [(run.devices[0]["noise_multiplier"], 0.1, 6)]


def test_a_round_is_on_record_before_its_update_is_made(serve, monkeypatch):
    def die(*_, **__):
        raise MemoryError

    monkeypatch.setattr("mecfl.common._learning.privacy.private_learner.PrivateLearner.fit", die)
    run = serve("rounds=1", "privacy.epsilon=1", status=1)
    assert "weights" not in run.told
    assert on_record()[0][2] == 2


@pytest.mark.parametrize("content", ["", "{}", '{"format": 2, "runs": {}}'])
def test_a_damaged_record_stops_the_device_and_is_kept(serve, content):
    RECORD.parent.mkdir(parents=True)
    RECORD.write_text(content)
    assert "damaged or of a newer mecfl" in serve("", "privacy.epsilon=1", status=1).err
    assert RECORD.read_text() == content


@pytest.mark.parametrize(
    ("server", "named"),
    [
        ("train.steps=null", "train.epochs"),
        ("selection=oort selection.count=1", "selection=oort"),
        ("train.class_weights=balanced", "train.class_weights"),
        ("data.window=3 data.stride=1", "data.stride=1"),
        ("data.group=light", "data.group=light"),
    ],
)
def test_the_device_itself_refuses_what_would_lose_the_guarantee(serve, server, named):
    run = serve(server, "privacy.epsilon=1", status=1)
    assert named in run.err
    assert not run.told


def test_no_description_leaves_a_private_device(serve):
    asked = serve("data.schema=null", "privacy.epsilon=1 disclose=true", status=2)
    assert asked.told.keys() == {"version"}
    assert "data.schema=FILE" in serve("data.schema=null privacy.epsilon=1", status=2).err


def test_only_marked_samples_of_known_classes_help_the_edge(serve, arrived):
    table = greenhouse(400).assign(shareable=np.arange(400) < 100)
    table.loc[:49, "state"], table["heat"] = "secret", np.arange(400) / 10
    save(table, "a.csv")
    server = "policy=hybrid offload.max_exposure=1 privacy.epsilon=2"
    run = serve(server, "offload.allow=shareable")
    heats = np.concatenate(arrived)["x"][:, 0]
    assert 5 <= heats.min() < heats.max() < 10
    assert "It does not cover the" in run.out
    assert "have not left: epsilon 2 with a delta of 1e-05" in run.out


def test_real_processes_send_other_updates_for_the_same_seed(net):
    Path("schema.yaml").write_text(SCHEMA)
    save(greenhouse(400), "a.csv")
    device = net.device("a", "data.path=a.csv out=a privacy.epsilon=3 privacy.total_epsilon=9")
    models = []
    for number in range(2):
        net.server(f"{SERVER} rounds=2 seed=1").ends()
        device.says("The model is in", times=number + 1)
        models.append(net.run.model["weight"])
        net.run.folder.rename(f"run-{number}")
    assert not models[0].isclose(models[1]).any()
    assert "Of an epsilon of 9 in all, 0 is spent" in device.output
    assert [round(row["epsilon"], 2) for row in read_csv(Path("a/receipts.csv"))] == [3, 3]
