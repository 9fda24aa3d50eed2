"""A device's folder, and what it does when its server is at fault."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import read_csv
from owners import Owners, server_line
from sensor_logs import greenhouse, save

from mecfl.common._protocol import messages

OWNER = {"pi": "data.path=a.csv disclose=true offload.allow=share out=mine"}


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    save(greenhouse(300).assign(share=lambda table: table.index < 30), "a.csv")

    def run(line="", tamper=lambda message: None, owner=OWNER, status=0):
        Owners(net, monkeypatch, owner, tamper)
        return mecfl(
            f"{server_line(net)} experiment=own cell.devices=1 rounds=2 {line}", status=status
        )

    return run


def change(message, kind, **fields):
    record = message.content.get("mecfl", {})
    if kind in record:
        record[kind] = json.dumps(json.loads(record[kind]) | fields)


def test_a_server_that_asks_for_every_row_gets_only_the_marked_ones(serve, arrived):
    def greedy(message):
        terms = dict.fromkeys(["offload_share", "upload_share", "delta", "least_delta"], 1)
        change(message, "Instruction", max_offload=240, terms=terms)

    said = serve("policy=fixed policy.delta=1", greedy).err
    assert "the server asks for up to 240 samples, but only 2" in said
    table = pd.read_csv("a.csv")
    at_edge = np.concatenate(arrived)["x"][:, 0]
    assert set(at_edge.tolist()) <= set(np.float32(table.heat[:30]).tolist())
    assert len(set(at_edge.tolist())) == len(read_csv(Path("mine/exposed.csv"))) > 20


@pytest.mark.parametrize("kind", ["train", "evaluate", "query.farewell"])
def test_a_model_of_the_wrong_size_gets_nothing_and_replaces_none(serve, arrived, kind):
    serve()
    earlier = Path("mine/model.pt").read_bytes()
    arrived.clear()

    def cutting(message):
        if message.metadata.message_type == kind:
            message.content[messages.WEIGHTS] = messages.as_record(bytes(8))

    run = serve("seed=1", cutting, status=int(kind == "train"))
    assert "the server's model has the wrong size: 8 bytes" in run.err
    if kind == "train":
        assert (arrived, set(run.column("status"))) == ([], {"failed"})
    if kind == "evaluate":
        assert "There are no scores" in run.out
    if kind == "query.farewell":
        assert Path("mine/model.pt").read_bytes() == earlier
        assert [r["outcome"] for r in read_csv(Path("mine/receipts.csv"))] == ["finished", "failed"]


def test_a_failed_run_keeps_the_earlier_model_and_a_spreadsheet_spoils_no_receipt(serve):
    serve()
    earlier, receipts = Path("mine/model.pt").read_bytes(), Path("mine/receipts.csv")
    first = read_csv(receipts)
    receipts.write_text(receipts.read_text().replace(",", ";").replace(".", ","), "utf-8-sig")
    serve("aggregation.lr=1000000 aggregation.beta1=0.99 rounds=9", status=1)
    assert Path("mine/model.pt").read_bytes() == earlier
    old, new = read_csv(receipts)
    assert ([old], new["outcome"], new["finished"]) == (first, "failed", None)


def test_rows_are_listed_once_even_if_they_left_before_or_have_moved(serve):
    serve("policy=fixed policy.delta=1", owner={"pi": OWNER["pi"].replace("out=mine", "")})
    serve("policy=fedavg")
    listed = Path("mine/exposed.csv").read_text()
    assert len(listed.splitlines()) > 20
    save(pd.read_csv("a.csv")[::-1], "a.csv")
    serve("policy=fedavg")
    assert Path("mine/exposed.csv").read_text() == listed


def test_the_folder_names_only_the_owners_model(serve, mecfl):
    Path("mine_net.py").write_text(
        "from torch.nn import Linear\nNet = lambda in_features: Linear(in_features, 3)"
    )

    def naming(message):
        change(message, "Job", model={"_target_": "os.system", "command": "touch run"})

    serve(
        "model._target_=mine_net.Net", naming, {"pi": OWNER["pi"] + " model._target_=mine_net.Net"}
    )
    assert json.loads(Path("mine/model.json").read_text())["model"] == {"_target_": "mine_net.Net"}
    mecfl("predict mine a.csv out=p.csv")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("offload.allow=shared", "has no column or array of that name"),
        ("offload.allow=share data.label=share", "name the same column"),
        ("out=a.csv", "cannot write to out="),
    ],
)
def test_a_device_refuses_wrong_settings_at_once(serve, mecfl, net, line, message):
    net.invite("pi")
    assert message in mecfl(f"device join=pi.join data.path=a.csv {line}", status=2).err
