import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from harness import ROOT, read_csv

CATALOGUE = ROOT / "common/_machines"
POLICIES = [
    "policy=paper",
    "policy=optimal",
    "policy=fixed policy.gamma=0.3",
    "policy=least_energy policy.deadline_s=400",
    "method=hybrid",
    "method=central",
    "method=scaffold compression=quantize",
]


def entry(kind, name):
    return json.loads((CATALOGUE / kind / f"{name}.json").read_text())


def check_from_the_folder(run):
    """Every second and joule, from a profile's and a link's own constants."""
    config = yaml.safe_load((run.folder / "config.yaml").read_text())
    *devices, edge = read_csv(run.folder / "members.csv")
    members = {row["device"]: row for row in devices}
    link, work = entry("links", config["cell"]["link"]), config["cost"]["step_work"]
    for row in (*devices, edge):
        profile = entry("processors", row["hardware"])
        if row is edge:
            work = config["cost"]["edge_step_work"] or work
        batch_s = profile["fixed_s"] + sum(work[kind] / r for kind, r in profile["rates"].items())
        assert row["batch_s"] == pytest.approx(batch_s)
        constants = ("cpu_hz", "min_hz", "exponent", "round_s", "train_w", "idle_w")
        assert [row[key] for key in constants] == pytest.approx([profile[k] for k in constants])
    counts_idle, size = config["cost"]["idle"], config["train"]["batch_size"]
    spent = dict.fromkeys(members, 0)
    for round_ in run.rounds:
        rows = [row for row in run.devices if row["round"] == round_["round"]]
        listening = [row for row in rows if row["offload_s"] is not None]
        time_s, ratio = round_["time_s"], link["down_bps"] / link["up_bps"]
        download_s = sum(8 * r["download_bytes"] / (r["rate_bps"] * ratio) for r in listening)
        round_s = max([edge["round_s"], *(members[r["device"]]["round_s"] for r in listening)])
        window_s = ends_s = max((row["offload_s"] for row in listening), default=0)
        for row in listening:
            member, sending_s = members[row["device"]], (row["upload_s"] or 0) + row["offload_s"]
            tail_s = min(link["tail_s"], time_s - download_s - sending_s)
            listen_j = link["receive_w"] * download_s + link["tail_w"] * tail_s
            listen_j += link["receive_j_per_bit"] * 8 * row["download_bytes"]
            assert row["listen_j"] == pytest.approx(listen_j)
            assert row["idle_j"] == pytest.approx(counts_idle * member["idle_w"] * time_s)
            spent[row["device"]] += listen_j + (row["energy_j"] or 0)
            if row["status"] == "ok":
                full_s = member["batch_s"] * row["processed"] / size
                clock = max(row["gamma"], member["min_hz"] / member["cpu_hz"])
                train_j = member["train_w"] * full_s * clock ** (member["exponent"] - 1)
                bits = 8 * (row["upload_bytes"] + row["sent_bytes"])
                send_j = link["send_w"] * sending_s + link["send_j_per_bit"] * bits
                found = [row[key] for key in ("train_s", "train_j", "send_j", "energy_j")]
                expected = [full_s / row["gamma"], train_j, send_j, train_j + send_j]
                assert found == pytest.approx(expected)
                ends_s = max(ends_s, max(row["train_s"], window_s) + row["upload_s"])
        for name, member in members.items():
            spent[name] += counts_idle * member["idle_w"] * time_s
        edge_s = edge["batch_s"] * round_["edge_processed"] / (config["edge"]["batch_size"] or size)
        waits = not re.search("hybrid|central", config["policy"]["_target_"])
        edge_start_s = waits * window_s
        if config["policy"].get("opening_passes") and round_["edge_start_s"]:  # it went last
            edge_start_s = ends_s
        latency_s = config["cost"]["latency_s"] + link["round_trip_s"] + round_s
        expected = {
            "latency_s": latency_s,
            "download_s": download_s,
            "time_s": latency_s + download_s + max(ends_s, edge_start_s + edge_s),
            "edge_energy_j": edge["train_w"] * edge_s,
            "idle_j": counts_idle * sum(row["idle_w"] for row in (*devices, edge)) * time_s,
        }
        for key in ("train_j", "send_j", "energy_j", "listen_j", "download_bytes"):
            expected[key] = sum(row[key] for row in rows)
        parts = ("energy_j", "listen_j", "idle_j", "edge_energy_j")
        expected["total_j"] = sum(expected[key] for key in parts)
        assert {key: round_[key] for key in expected} == pytest.approx(expected)
    assert {name: row["total_j"] for name, row in members.items()} == pytest.approx(spent)
    assert run.summary["total_j"] == pytest.approx(sum(spent.values()) + edge["total_j"])
    assert run.summary["total_j"] == pytest.approx(sum(r["total_j"] for r in run.rounds))
    return spent


@pytest.mark.parametrize("seed", range(14))
def test_every_column_of_a_plan_follows_from_its_folder(mecfl, seed):
    draw = np.random.default_rng(seed)
    run = mecfl(
        f"plan seed={seed} rounds=3 stop.epsilon=null cell.devices=5 {POLICIES[seed % 7]}",
        f"cell.hardware={draw.choice(['pi4', '[pi4,pi5]', '[laptop,pi5,pi4]'])}",
        f"edge.hardware={draw.choice(['laptop', 'pi4'])}",
        f"cell.link={['wifi', 'lte', '5g', 'lte_m'][seed % 4]}",
        f"channel={draw.choice(['static', 'rayleigh'])}",
        f"cost.idle={seed % 5 > 0}",
        f"cost.latency_s={draw.choice([0, 0.1])}",
        *["selection=random", "selection.count=3"] * (seed % 3 == 0),
    )
    assert "cost.step_work" in run.err
    assert min(check_from_the_folder(run).values()) > 0 or seed % 3 == 0


@pytest.mark.slow
def test_a_run_says_where_its_joules_went_and_a_battery_pays_for_them_all(mecfl):
    line = "run cell.devices=4 cell.samples=200 model=mlp model.hidden=8 policy=optimal"
    line += " cell.hardware=[pi4,pi5] edge.hardware=laptop cell.link=lte cell.battery_j=20"
    line += " selection=round_robin selection.count=3 stop.epsilon=null"
    run = mecfl(line, "rounds=4", "report=true")
    spent = check_from_the_folder(run)
    last = {row["device"]: row["battery_j"] for row in run.devices if row["round"] == 4}
    assert last == pytest.approx({name: 20 - spent[name] for name in last})
    assert set(np.round(run.column("rate_bps"))) == {33.7e6}
    assert run.err == ""
    for text in (run.out, (run.folder / "report.html").read_text()):
        assert re.search(r"training .* J, sending .* J, listening .* J, idle .* J", text)
        assert "assumed constants that weigh most: round_s of pi4" in text

    half = mecfl(line, "rounds=2")
    resumed = mecfl("run rounds=4", f"resume={half.folder}")
    resumed.assert_same_as(run)
    assert (half.folder / "members.csv").read_text() == (run.folder / "members.csv").read_text()
    planned = mecfl("plan --config-dir", run.folder, "--config-name", "config")
    assert planned.devices == run.devices


def test_idling_alone_empties_the_battery_of_a_device_that_is_never_selected(mecfl):
    line = "plan cell.devices=2 cell.hardware=[pi4,pi5] cell.battery_j=3 policy=fedavg"
    run = mecfl(line, "selection=best_channel", "selection.count=1", "stop.epsilon=null")
    assert run.summary["stop_reason"] == "batteries"
    assert min(run.column("battery_j")) == 0


def test_a_lower_clock_saves_energy_by_the_exponent_down_to_the_lowest_clock(mecfl):
    def train_j(share):
        line = f"plan rounds=1 policy=fedavg cell.hardware=pi4 cell.clock_share={share}"
        return mecfl(line).summary["train_j"]

    expected = [0.5**0.7, 0.4**0.7]
    assert [train_j(share) / train_j(1) for share in (0.5, 0.1)] == pytest.approx(expected)


def test_a_cell_file_names_hardware_and_a_changed_profile_is_not_resumed(mecfl):
    Path("lab").mkdir()
    Path("lab/mine.json").write_text(json.dumps(entry("processors", "pi4") | {"name": "mine"}))
    Path("lab/cell.csv").write_text("name,budget_j,hardware\na,5,Pi 5\nb,5,mine.json\nc,5,\n")
    line = "run cell.file=lab/cell.csv cell.link=wifi cell.samples=40 rounds=1"
    assert "c needs cpu_ghz" in mecfl(line, status=2).err
    run = mecfl(line, "cell.hardware=laptop")
    members = read_csv(run.folder / "members.csv")
    assert [row["hardware"] for row in members] == ["pi5", "mine", "laptop", None]
    Path("lab/mine.json").write_text(json.dumps(entry("processors", "pi5") | {"name": "mine"}))
    assert "has changed" in mecfl("run rounds=2", f"resume={run.folder}", status=2).err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("cell.hardware=pi3", "cell.hardware=pi3: must be one of laptop, pi4, pi5"),
        ("edge.hardware=[pi4,pi5]", "edge.hardware"),
        ("cell.link=6g", "cell.link=6g: must be one of 5g, lte, lte_m, wifi"),
        ("cell.hardware=pi4 cell.cpu_ghz=2", "cell.cpu_ghz is replaced by cell.hardware"),
        ("experiment=boards cost.cycles_per_byte=5", "is replaced by cell.hardware"),
        ("experiment=boards edge.cpu_hz=1e9", "edge.cpu_hz is replaced by edge.hardware"),
        ("cell.link=lte cost.downlink=false", "cost.downlink is replaced by cell.link"),
    ],
)
def test_what_does_not_fit_is_refused(mecfl, settings, message):
    assert message in mecfl(f"plan {settings}", status=2).err


def test_replaced_columns_get_a_note(mecfl):
    notes = mecfl("plan cell=listed cell.hardware=pi4 cell.link=wifi rounds=1").err
    assert "cpu_ghz is not used" in notes and "gain_db" not in notes
