"""A policy's steps, bits and power, and what it may know of joules and seconds."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from flower_apps import priced
from harness import ROOT, make_cell, read_csv, write_documented_files
from owners import Owners, server_line

from mecfl.common._protocol.messages import WEIGHTS, raw_in
from mecfl.server.policies import Terms, price

PARTS = """
import numpy as np
from mecfl.server.policies import Policy, Terms, price

SEEN = []

class Drawn(Policy):
    def terms(self, cell, history):
        draw, n = np.random.default_rng([history.seed, history.round]), len(cell)
        def or_not(values):
            return np.where(draw.random(n) < 0.2, np.nan, values)
        terms = Terms(
            draw.dirichlet([5] * n), draw.dirichlet([5] * n), delta=draw.uniform(0, 0.3, n),
            gamma=draw.uniform(0.5, 1, n), steps=or_not(draw.integers(1, 9, n)),
            bits=or_not(draw.integers(2, 17, n)), power=or_not(10 ** draw.uniform(-3, 0, n)),
        )
        SEEN.append((history, terms, price(cell, terms)))
        return terms

class Given(Policy):
    given: dict

    def terms(self, cell, history):
        return Terms(0, 1 / len(cell), **self.given)
"""
JOB = "train.steps=3 compression=quantize compression.bits=5 stop.epsilon=null"
WEIGHT_COUNT, TENSORS, SAMPLE_BYTES, BATCH = 7850, 2, 785, 32


@pytest.fixture(autouse=True)
def parts():
    Path("conf/policy").mkdir(parents=True)
    Path("conf/parts.py").write_text(PARTS)
    Path("conf/policy/drawn.yaml").write_text("_target_: parts.Drawn")
    Path("conf/policy/given.yaml").write_text("_target_: parts.Given\ngiven: {}")


def given(**terms):
    return "policy=given " + " ".join(f"+policy.given.{k}={v}" for k, v in terms.items())


def update_bytes(bits):
    """A unit for each tensor, and the levels in planes that fill whole bytes."""
    planes = [width for width in (1, 2, 4, 8, 16) if bits & width]
    return 4 * TENSORS + sum(math.ceil(WEIGHT_COUNT * width / 8) for width in planes)


@pytest.mark.parametrize("seed", range(6))
def test_random_terms_cost_what_a_calculation_from_the_settings_gives(mecfl, seed):
    name = [None, "lte", "wifi"][seed % 3]
    run = mecfl(
        f"run --config-dir conf policy=drawn {JOB} seed={seed} rounds=3 cell.devices=4",
        *f"cell.samples=100 train.batch_size={BATCH} cell.budget_j=1e4 channel=rayleigh".split(),
        "offload.reuse=false",
        f"cell.link={name}" if name else "cost.downlink=true",
    )
    config = yaml.safe_load((run.folder / "config.yaml").read_text())
    link = name and json.loads((ROOT / f"common/_machines/links/{name}.json").read_text())
    band_hz, full_w = config["cell"]["bandwidth_hz"], config["channel"]["tx_power_w"]
    noise_w = 10 ** (config["channel"]["noise_dbm_per_hz"] / 10) / 1000 * band_hz
    spent_j, last_j, elapsed_s = np.zeros(4), np.zeros(4), 0
    for total, (history, terms, foreseen) in zip(
        run.rounds, sys.modules["parts"].SEEN, strict=True
    ):
        known = [*history.energy_j, *history.spent_j, history.time_s]
        assert known == pytest.approx([*last_j, *spent_j, elapsed_s])
        rows = [row for row in run.devices if row["round"] == total["round"]]
        steps, bits, power = (
            np.nan_to_num(getattr(terms, key), nan=usual)
            for key, usual in (("steps", 3), ("bits", 5), ("power", 1))
        )
        gain, cpu_hz = np.array([[row["gain_db"], row["cpu_hz"]] for row in rows]).T
        snr = full_w * 10 ** (gain / 10) / noise_w
        rate, full_rate = band_hz * np.log2(1 + power * snr), band_hz * np.log2(1 + snr)
        draw_w = link["send_w"] - (1 - power) * full_w if link else power * full_w
        size = np.array([update_bytes(int(one)) for one in bits])
        offloaded = np.rint(terms.delta * 100)
        cycles = steps * BATCH * SAMPLE_BYTES * config["cost"]["cycles_per_byte"]
        upload_s = 8 * size / (terms.upload_share * rate)
        offload_s = 8 * offloaded * SAMPLE_BYTES / (terms.offload_share * rate)
        train_s = cycles / (terms.gamma * cpu_hz)
        train_j = config["cost"]["capacitance"] * cycles * (terms.gamma * cpu_hz) ** 2
        send_j = draw_w * (upload_s + offload_s)
        send_j += link["send_j_per_bit"] * 8 * (size + offloaded * SAMPLE_BYTES) if link else 0
        expected = {
            **{"steps": steps, "bits": bits, "power": power, "processed": steps * BATCH},
            **{"rate_bps": rate, "tx_power_w": draw_w, "upload_bytes": size},
            **{"train_s": train_s, "upload_s": upload_s, "offload_s": offload_s},
            **{"train_j": train_j, "send_j": send_j, "energy_j": train_j + send_j},
        }
        for key, values in expected.items():
            assert [row[key] for row in rows] == pytest.approx(values), key
        for key in ("energy_j", "train_s", "upload_s"):
            assert getattr(foreseen, key) == pytest.approx(expected[key])

        copies_s = 8 * 4 * WEIGHT_COUNT / full_rate
        lead_s = copies_s.max()
        if link:
            lead_s = link["round_trip_s"] + copies_s.sum() * link["up_bps"] / link["down_bps"]
        edge_s = offloaded.sum() * SAMPLE_BYTES * config["cost"]["cycles_per_byte"]
        edge_s = offload_s.max() + edge_s / config["edge"]["cpu_hz"]
        time_s = lead_s + max(edge_s, *(np.maximum(train_s, offload_s.max()) + upload_s))
        assert [total["time_s"], foreseen.time_s] == pytest.approx([time_s, time_s])
        spent_j, last_j, elapsed_s = (
            spent_j + train_j + send_j,
            train_j + send_j,
            elapsed_s + time_s,
        )


def test_a_resumed_run_has_the_same_history(mecfl):
    line = f"run --config-dir conf policy=drawn {JOB} cell.devices=3 cell.samples=50"
    whole = mecfl(line, "rounds=3")
    wanted = sys.modules["parts"].SEEN[-1][0]
    resumed = mecfl("run --config-dir conf rounds=3", f"resume={mecfl(line, 'rounds=2').folder}")
    resumed.assert_same_as(whole)
    history = sys.modules["parts"].SEEN[-1][0]
    for key in ("time_s", "energy_j", "spent_j"):
        assert np.all(getattr(history, key) == getattr(wanted, key)) and history is not wanted


@pytest.fixture
def serve(mecfl, net, monkeypatch):
    def run(line, owner="", tamper=lambda message: None, status=0):
        grid = Owners(net, monkeypatch, {"a": f"out=mine {owner}", "b": ""}, tamper)
        job = f"{server_line(net)} --config-dir conf cell.devices=2 cell.samples=100 {JOB}"
        result = mecfl(f"{job} {line}", status=status)
        result.updates = [reply for _, kind, reply in grid.replies if kind == "train"]
        return result

    return run


def test_a_real_devices_message_has_the_bytes_that_were_charged(serve):
    run = serve("policy=drawn rounds=4 offload.max_exposure=0")
    sizes = [len(raw_in(reply.content)[WEIGHTS]) for reply in run.updates]
    assert sizes == run.column("upload_bytes") and len(set(sizes)) > 3
    (receipt,) = read_csv(Path("mine/receipts.csv"))
    assert receipt["upload_bytes"] == sum(run.column("upload_bytes", device="a"))
    assert receipt["energy_j"] == pytest.approx(sum(run.column("energy_j", device="a")))


def test_no_number_of_steps_takes_a_device_past_its_owners_budget(serve):
    run = serve(f"{given(steps=200)} rounds=1", "budget_j=0.5")
    assert run.column("energy_j", device="a")[0] <= 0.5 * (1 + 1e-9)


def test_a_private_device_counts_the_steps_that_it_is_given(serve):
    run = serve(f"{given(steps=6)} rounds=4 privacy.epsilon=2 privacy.rounds=5")
    assert run.column("private_steps", device="a") == [6, 12, 12, 12]
    assert run.column("status", device="a")[2] == "privacy_spent"
    assert max(run.column("epsilon")) <= 2


@pytest.mark.parametrize(
    "lie", [{"steps": 2.5}, {"steps": -1}, {"steps": 1e9}, {"bits": 8}, {"power": 0}, {"power": 2}]
)
def test_a_device_refuses_terms_that_do_not_fit_its_run(serve, lie):
    def tamper(message):
        record = message.content.get("mecfl", {})
        if "Instruction" in record:
            instruction = json.loads(record["Instruction"])
            instruction["terms"] |= lie
            record["Instruction"] = json.dumps(instruction)

    run = serve("policy=fedavg compression.name=none rounds=1", tamper=tamper, status=1)
    assert set(run.column("status")) == {"failed"}
    assert not any(receipt["rounds"] for receipt in read_csv(Path("mine/receipts.csv")))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (given(steps=2), "Terms.steps needs train.steps"),
        (given(bits=2), "Terms.bits needs compression=quantize"),
        (f"{JOB} {given(steps=1.5)}", "steps must be whole"),
        (f"{JOB} {given(steps=0)}", "steps must be from 1 to 1,000,000"),
        (f"{JOB} {given(bits=17)}", "bits must be from 2 to 16"),
        (given(power=0), "power must be from 1e-06 to 1"),
        (given(power="[1,1]"), "power must be one number, or one for each device"),
    ],
)
def test_wrong_terms_are_refused_by_name(mecfl, line, message):
    assert message in mecfl(f"plan --config-dir conf {line}", status=(1, 2)).err


def test_in_a_wrapped_app_power_works_and_the_others_are_refused():
    cell = "offload.max_exposure=0 cell.bandwidth_hz=2e7"

    def run(**terms):
        return priced(f"{given(**terms)} {cell}", config_dir=Path("conf"), rounds=3)

    full, low = run(power=1).devices[-1], run(power=0.01).devices[-1]
    snr = 2 ** (full["rate_bps"] / 2e7) - 1
    upload_s = full["upload_s"] * math.log2(1 + snr) / math.log2(1 + 0.01 * snr)
    assert (low["upload_s"], low["send_j"]) == pytest.approx((upload_s, 0.01 * 0.2 * upload_s))
    for name in ("steps", "bits"):
        with pytest.raises(Exception, match=rf"Terms\.{name} needs .* wrapped Flower app"):
            run(**{name: 4})


def test_a_device_without_band_or_energy_is_priced_at_nothing():
    cell = make_cell(3, budget_j=[50, 50, 1e-9])
    cost = price(cell, Terms(0, [0, 0.5, 0.5]))
    assert (cost.energy_j > 0).tolist() == [False, True, False]
    assert cost.time_s == pytest.approx(cost.train_s[1] + 8 * 31400 / 4e7)
    with pytest.raises(ValueError, match="upload_share must be"):
        price(cell, Terms(0, 1))


def test_the_policy_in_the_docs_runs(mecfl):
    write_documented_files("extending.md")
    run = mecfl(f"plan --config-dir conf policy=quiet {JOB} rounds=1")
    assert {(row["steps"], row["bits"], row["power"]) for row in run.devices} == {(4, 6, 0.01)}


def cell_file(*rows):
    Path("cell.csv").write_text("name,cpu_ghz,gain_db,budget_j,battery_j\n" + "\n".join(rows))
    return "cell.file=cell.csv stop.epsilon=null"


@pytest.mark.parametrize("seed", range(3))
def test_choosing_by_battery_puts_off_the_first_empty_one(mecfl, seed):
    def rounds_until_empty(selection):
        line = f"plan policy=fedavg selection={selection} selection.count=3 seed={seed} rounds=40"
        run = mecfl(line, "cell.devices=10", "cell.battery_j=[100,800]", "stop.epsilon=null")
        return min(row["round"] for row in run.devices if row["battery_j"] < 1e-6)

    assert rounds_until_empty("battery") > 1.5 * rounds_until_empty("random")


def test_without_batteries_the_devices_take_turns(mecfl):
    run = mecfl("plan selection=battery selection.count=2 cell.devices=6 rounds=3")
    assert sorted(run.column("device")) == [f"d0{n}" for n in range(6)]


@pytest.mark.parametrize("policy", ["optimal", "fedavg", "hybrid"])
def test_a_device_that_holds_up_a_round_is_named(mecfl, policy):
    sound = [f"d{n},1.{n},-100,50,1000" for n in range(4)]
    line = f"plan policy={policy} rounds=2 offload.max_exposure=0.1"
    without = mecfl(line, *cell_file(*sound).split())
    run = mecfl(line, *cell_file(*sound, "weak,1.3,-100,50,0.009").split())
    assert not any(without.column("note")) and not without.err
    note, ratio = run.devices[4]["note"], run.rounds[0]["time_s"] / without.rounds[0]["time_s"]
    assert ratio > 3 and f"round 1, weak: {note}" in run.err and "0.009 J" in note
    assert float(note.split("about ")[1].split()[0]) == pytest.approx(
        without.rounds[0]["time_s"], rel=0.2
    )
    assert run.summary["warnings"][0].startswith("weak made a round several times as long")


def test_nobody_is_blamed_for_a_deadline_that_the_policy_chose(mecfl):
    rows = [f"d{n},1.3,-100,50,1000" for n in range(4)]
    cell = cell_file(*rows, "slower,0.7,-100,50,1000")
    run = mecfl(f"plan --config-dir conf {given(deadline_s=500)} rounds=1 {cell}")
    assert run.rounds[0]["time_s"] > 400 and not any(run.column("note"))
