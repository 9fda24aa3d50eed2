"""A device trusts no server: every number that it is sent is bounded, and none passes a cap."""

import copy
import hashlib
import json
import random
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Message
from harness import ROOT, read_csv
from owners import Owners, server_line
from sensor_logs import greenhouse, save

from mecfl.client._declining import Reason
from mecfl.common._data.described.device_description import Description
from mecfl.common._protocol import messages, wrapped

KINDS = [
    *(messages.Inquiry, messages.Job, messages.Past, messages.Instruction, messages.Farewell),
    *(Description, messages.Profile, messages.Report, messages.Scores),
    *(wrapped.Offer, wrapped.Account),
]
# When a message changes, raise `messages.PROTOCOL`, and add a line. Never change one.
PROTOCOLS = {"protocol 2": "4fe1ee571fab"}
SCHEMA = "label: state\nclasses: [shut, ajar, open]\ncolumns: {heat: [5, 35], bed: [front, back]}"
SERVER = "experiment=own data.schema=schema.yaml cell.devices=1 aggregation=mean rounds=1"
ILL_FITTING = {
    bool: [True, False],
    int: [-785, -1, 0, 1, 2, 999, 10**6, 10**30],
    float: [-1e300, -1.0, 0.0, 1e-300, 1e-9, 0.5, 1.0, 1e9, 1e50, 1e300],
    str: ["", "light", "state", "mlp", "top_k", "os.system", "../" * 40],
    type(None): [-1, 0, 1e-300, 1, 1e9, "light", True],
}


def nodes(value, path=()):
    yield path, value
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from nodes(part, (*path, key))


@pytest.mark.parametrize("kind", KINDS)
def test_every_number_in_every_message_has_two_bounds(kind):
    numbers = [
        (path, node)
        for path, node in nodes(kind.model_json_schema())
        if isinstance(node, dict) and node.get("type") in ("integer", "number")
    ]
    assert numbers or kind is messages.Farewell
    for path, node in numbers:
        has_low = node.keys() & {"minimum", "exclusiveMinimum", "const", "enum"}
        assert has_low and node.keys() & {"maximum", "exclusiveMaximum", "const", "enum"}, path


def test_the_protocols_version_changes_with_its_messages():
    fields = {
        (node["title"], name)
        for kind in KINDS
        for _, node in nodes(kind.model_json_schema())
        if isinstance(node, dict) and "properties" in node
        for name in node["properties"]
    }
    text = repr(sorted(fields)) + (ROOT / "common/_protocol/offload.proto").read_text()
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == PROTOCOLS[messages.PROTOCOL]


def changes(text, draw):
    """The same JSON with one field changed: each number negated, and others drawn."""
    whole = json.loads(text)
    for path, value in list(nodes(whole))[1:]:
        if isinstance(value, dict | list):
            others = [type(value)(), value[:-1], value * 2] if isinstance(value, list) else [None]
        else:
            others = draw.sample([one for one in ILL_FITTING[type(value)] if one != value], 1)
            others += [-value, value * 7] if type(value) in (int, float) and value else []
        for other in others:
            changed = parent = copy.deepcopy(whole)
            for key in path[:-1]:
                parent = parent[key]
            parent[path[-1]] = other
            yield (path, other), json.dumps(changed)


def lies(honest, seed):
    """Each is a run of its own, in which one field of one kind of message is changed."""
    draw = random.Random(seed)
    run_id = json.loads(honest["Job"])["run_id"]
    for kind, text in honest.items():
        for what, changed in changes(text, draw):
            new_id = f"{draw.getrandbits(64):016x}"
            texts = honest | {kind: changed}
            yield (kind, *what), {k: t.replace(run_id, new_id) for k, t in texts.items()}


@pytest.fixture
def captured(mecfl, net, monkeypatch):
    """Runs a job honestly. Gives its texts, and a function that plays it again with others."""
    Path("schema.yaml").write_text(SCHEMA)

    def capture(server, owners):
        sent = []
        grid = Owners(net, monkeypatch, owners, sent.append)
        mecfl(f"{server_line(net)} {SERVER} cell.devices={len(owners)} {server}")
        inquiry = messages.Inquiry(
            **dict.fromkeys(["task", "label", "group", "window"]),
            **{key: [] for key in ("ignore", "categories", "missing")},
            hold_out={"split": "random", "share": 0.2, "validation": False},
        )
        contents = {m.metadata.message_type: m.content for m in reversed(sent)}
        contents["query.describe"] = messages.pack(inquiry)
        names = {kind.__name__ for kind in KINDS}
        honest = {k: v for c in contents.values() for k, v in c["mecfl"].items() if k in names}
        script = [k for k in ("query", "train", "train", "evaluate") if k in contents]

        def play(node, texts):
            asks = texts["Inquiry"] != honest["Inquiry"]
            questions = []
            for kind in ["query.describe"] if asks else [*script, "query.farewell"]:
                content = copy.deepcopy(contents[kind])
                content["mecfl"].update({k: t for k, t in texts.items() if k in content["mecfl"]})
                questions.append(Message(content, node, kind))
            return grid.pull_messages(grid.push_messages(questions))

        return honest, play

    return capture


def seen(reply):
    """All that the server can tell of a reply, but for the values of its weights."""
    if reply.has_error():
        assert reply.error.reason in [*Reason, "it has restarted", "it is not in the run"] or (
            reply.error.code == messages.NEEDS_FROZEN
        )
        return reply.error.code, reply.error.reason
    parts = reply.content.get("mecfl", {}).items()
    return {name: len(part) if isinstance(part, bytes) else part for name, part in parts}


def steps_on_record(name):
    runs = json.loads(Path(f"home-{name}/privacy/own.json").read_text())["runs"]
    return {run: sum(steps["count"] for steps in own) for run, own in runs.items()}


def test_no_field_lowers_a_private_count_or_tells_two_tables_apart(captured):
    table = greenhouse(60).assign(state="other")
    save(table, "a.csv")
    table.loc[17, ["state", "heat"]] = "open", 1e30
    save(table, "b.csv")
    owners = {
        name: f"data.path={name}.csv privacy.epsilon=1 privacy.total_epsilon=1e6" for name in "ab"
    }
    honest, play = captured("policy=fedavg train.steps=1 train.batch_size=60", owners)
    worked = 0
    for lie, texts in lies(honest, seed=0):
        if lie[1][-1] == "pace":  # it would only take longer
            continue
        before = steps_on_record("a")
        first, second = (list(map(seen, play(node, texts))) for node in (2, 3))
        assert first == second, lie
        after, updates = steps_on_record("a"), sum("weights" in one for one in first)
        assert all(after[run] >= steps for run, steps in before.items()), lie
        assert sum(after.values()) - sum(before.values()) >= updates, lie
        assert updates <= 1 or "privacy" in lie[1], lie  # its epsilon is for one round
        worked += updates
        for name in "ab":  # or the count of all runs would take ever longer
            Path(f"home-{name}/privacy/own.json").write_text('{"format": 1, "runs": {}}')
    assert worked > 30
    assert "weights" in seen(play(2, honest)[1])


def test_no_field_passes_an_owners_battery_or_cap_on_exposure(captured, monkeypatch):
    sent = []

    def send(self, ticket, header, records, positions, *_):
        sent.extend(records.samples.subset(positions).label_rows.tolist())

    save(greenhouse(100), "a.csv")
    owner = "data.path=a.csv disclose=true offload.max_exposure=0.1 battery_j=0.25 out=a"
    honest, play = captured("policy=fixed policy.gamma=1", {"a": owner})
    monkeypatch.setattr("mecfl.client._offload.uplink.Uplink.send", send)
    monkeypatch.setattr("mecfl.client._offload.uplink.Uplink.connect", lambda *_, **__: None)
    spent_j = []
    for lie, texts in lies(honest, seed=1):
        Path("a/receipts.csv").unlink(missing_ok=True)
        for reply in play(2, texts) if lie[1][-1] != "pace" else ():
            seen(reply)
        if Path("a/receipts.csv").exists():
            spent_j.append(sum(row["energy_j"] for row in read_csv(Path("a/receipts.csv"))))
            assert spent_j[-1] <= 0.25 * (1 + 1e-9), lie
    assert np.median(spent_j) > 0.24
    assert len(sent) > 500 and len(set(sent)) <= 10
