"""`hybrid` and `central`, whose edge trains beside the devices."""

import numpy as np
import pytest
import torch
from harness import make_cell

from mecfl.common._learning.training import Learner
from mecfl.common._protocol import messages
from mecfl.server._edge.intake import Intake
from mecfl.server._planning.offload_window import fill_window
from mecfl.testbed._runtimes.inprocess import InProcessGrid

SMALL = "experiment=benchmark data=digits cell.devices=5 cell.samples=400 cell.bandwidth_hz=1e6"


@pytest.mark.parametrize("seed", range(40))
def test_a_window_is_filled_within_every_limit(seed):
    draw = np.random.default_rng(seed)
    samples = draw.integers(1, 500, 8) if seed % 2 else np.full(8, 300)
    cap = (samples * draw.random(8)).astype(int)
    held, rate_bps = (cap * draw.random()).astype(int), 10 ** draw.uniform(5, 8, 8)
    cell = make_cell(8, samples=samples, max_offload=cap, held=held, rate_bps=rate_bps)
    window_s, spare_j = 10 ** draw.uniform(-2, 1), 10 ** draw.uniform(-3, 1, 8)
    delta, share = fill_window(cell, window_s, spare_j)

    new = np.rint(delta * samples) - held
    assert ((new >= 0) & (new + held <= cap) & ((new > 0) == (share > 0))).all()
    assert share.sum() <= 1 + 1e-12
    offload_s = (new * 8 * 785 / rate_bps)[new > 0] / share[new > 0]
    assert (offload_s <= np.minimum(window_s, spare_j / 0.2)[new > 0] * (1 + 1e-12)).all()
    # Unless all have sent what they can, there is no room for another sample from each.
    each = 8 * 785 / rate_bps / np.minimum(window_s, spare_j / 0.2)
    waiting = (new + held < cap) & (each <= 1)
    assert not waiting.any() or (new + waiting) @ each > 1


@pytest.mark.parametrize(
    "line",
    [
        "method=hybrid policy=hybrid offload.max_exposure=0.2 channel=rayleigh",
        "method=hybrid policy=hybrid train.steps=null train.epochs=2 offload.max_exposure=0.3",
        "method=hybrid policy=hybrid cell.budget_j=0.3 selection=random selection.count=3",
        "method=central policy.samples=300",
    ],
)
def test_the_round_follows_from_the_documented_formula_and_all_work_is_charged(
    mecfl, monkeypatch, line
):
    fitted, fit = [], Learner.fit

    def count(learner, weights, data, *others, context, order=None, **named):
        fitted.append((context.round, 2 * len(data) if order is None else len(order)))
        return fit(learner, weights, data, *others, context=context, order=order, **named)

    monkeypatch.setattr(Learner, "fit", count)
    run, held = mecfl(f"run {SMALL} {line} rounds=6 edge.power_w=50"), 0
    for round_ in run.rounds:
        rows = [r for r in run.devices if r["round"] == round_["round"] and r["status"] == "ok"]
        window_s = max(r["offload_s"] for r in rows)
        edge_s = round_["edge_processed"] * 785 * 6000 / 16e9
        local_s = max(max(r["train_s"], window_s) + r["upload_s"] for r in rows)
        expected = 0.05 + round_["download_s"] + max(local_s, edge_s), edge_s, 50 * edge_s, held
        names = "time_s", "edge_train_s", "edge_energy_j", "edge_samples"
        assert [round_[name] for name in names] == pytest.approx(expected)
        charged = round_["edge_processed"] + sum(r["processed"] for r in rows)
        assert charged == sum(n for number, n in fitted if number == round_["round"])
        assert round_["worst_budget_use"] <= 1
        if "hybrid" in line:
            assert window_s <= min(r["train_s"] for r in rows) * (1 + 1e-6)
            assert edge_s <= local_s
        held += round_["sent_bytes"] / 785
    assert run.rounds[0]["edge_processed"] == 0 < run.rounds[1]["edge_processed"]
    assert run.summary["exposure"] == held / 2000
    assert mecfl("plan --config-name config --config-dir", run.folder).devices == run.devices


def test_with_a_cap_of_0_hybrid_is_fedadam_with_quantised_updates(mecfl):
    line = f"run {SMALL} rounds=4 channel=rayleigh"
    hybrid = mecfl(line, "method=hybrid", "offload.max_exposure=0")
    hybrid.assert_same_as(mecfl(line, "method=fedadam_quantized"))


def test_the_edges_change_is_added_with_a_weight_that_fades(mecfl, monkeypatch):
    """Every fit is replaced by a known change: 1 on a device, and 10 at the edge."""
    monkeypatch.setattr(
        Learner, "fit", lambda _, w, data, *a, **k: w + np.float32(1 if len(data) == 400 else 10)
    )
    line = f"run {SMALL} policy=hybrid train.steps=5 train.batch_size=8 offload.max_exposure=0.05"
    first, run = (mecfl(line, f"rounds={n}", "train.loss=squared_error") for n in (1, 5))
    weights = [(r["edge_samples"] / (200 * r["round"])) ** 0.5 for r in run.rounds]
    assert [row["edge_weight"] for row in run.rounds] == pytest.approx(weights)
    assert weights[-1] == pytest.approx(0.1**0.5)
    expected = first.model["bias"] + 4 + 10 * sum(weights)
    torch.testing.assert_close(run.model["bias"], expected)


def test_a_very_fast_edge_with_few_samples_does_less_and_less(mecfl):
    run = mecfl(f"plan {SMALL} method=hybrid policy=hybrid edge.cpu_hz=1e15 rounds=40")
    processed = np.arange(1, 40) * 5 * 16
    held, trained = (
        np.array([r[k] for r in run.rounds[1:]]) for k in ("edge_samples", "edge_processed")
    )
    assert trained == pytest.approx(2 * held * np.minimum(held / processed, 1), abs=1)
    assert trained[-1] < 10


def test_under_central_no_model_travels_and_a_device_with_nothing_new_makes_no_call(
    mecfl, monkeypatch
):
    carried, calls, deliver, upload = [], [], InProcessGrid._deliver, Intake.Upload

    def weigh(grid, message):
        reply = deliver(grid, message)
        carried.extend(messages.raw_in(m.content).get("weights") for m in (message, reply))
        return reply

    monkeypatch.setattr(InProcessGrid, "_deliver", weigh)
    monkeypatch.setattr(Intake, "Upload", lambda *a: calls.append(1) or upload(*a))
    run = mecfl(f"run {SMALL} method=central policy.samples=1000 rounds=6")
    assert set(carried) == {None}
    assert len(calls) == np.count_nonzero(run.column("sent_bytes")) < 30
    assert {*run.column("processed"), *run.column("upload_bytes"), run.rounds[0]["download_s"]} == {
        0
    }
    assert run.summary["exposure"] == 0.25
    assert run.summary["accuracy"] > 0.7


@pytest.mark.parametrize("method", ["hybrid", "central"])
def test_a_resumed_edge_gets_back_the_samples_of_devices_that_sit_out(mecfl, method):
    line = f"run {SMALL} method={method} selection=round_robin selection.count=2 dropout=0.2"
    mecfl("run rounds=7", f"resume={mecfl(line, 'rounds=3').folder}").assert_same_as(
        mecfl(line, "rounds=7")
    )


def test_settings_that_defeat_the_edge_are_named(mecfl):
    assert "offload.reuse" in mecfl("plan policy=hybrid offload.reuse=false", status=2).err
    assert "learns nothing" in mecfl("plan policy=central offload.max_exposure=0").err


BOARDS = "plan experiment=boards cost.model_bytes=203560 cost.model_tensors=4 rounds=3"


def test_a_higher_cap_or_a_faster_edge_does_not_lengthen_the_opening_past_its_rounds(mecfl):
    line = f"{BOARDS} method=hybrid policy.opening_rounds=3"
    usual = mecfl(line, "offload.max_exposure=0").rounds[0]["time_s"]
    for more in ("offload.max_exposure=0.25", "offload.max_exposure=1 edge.hardware=pi5"):
        opening, second, _ = mecfl(f"{line} {more}").rounds
        assert opening["upload_bytes"] == 0 < second["sent_bytes"]
        assert opening["time_s"] == pytest.approx(3 * usual, rel=0.02)


@pytest.mark.parametrize(("opens", "has_opening"), [("if_it_pays", False), ("if_it_fits", True)])
def test_there_is_no_opening_where_slow_samples_come_for_free(mecfl, opens, has_opening):
    line = "plan experiment=benchmark method=hybrid edge.cpu_hz=160e9 rounds=2"
    first, second = mecfl(line, f"policy.opens={opens}").rounds
    assert (first["upload_bytes"] == 0, second["edge_start_s"] > 0) == (has_opening,) * 2


def test_a_warm_start_uses_the_edge_once_and_on_all_that_may_leave(mecfl):
    run = mecfl(f"run {SMALL} method=warm_start rounds=3")
    assert [row["edge_processed"] for row in run.rounds] == [6 * 100, 0, 0]
    assert [(row["sent_bytes"] > 0, row["upload_bytes"] > 0) for row in run.rounds] == [
        (True, False), (False, True), (False, True),
    ]  # fmt: skip
    assert run.rounds[0]["accuracy"] > 0.5 and run.summary["exposure"] == 0.05


@pytest.mark.parametrize(("link", "default"), [("lte", "false"), ("null", "true")])
def test_a_broadcast_sends_one_copy_at_the_slowest_devices_rate(mecfl, link, default):
    line = (
        f"plan policy=fedavg cell.link={link} cost.downlink=true cell.gain_db=[-110,-100] rounds=1"
    )
    runs = {own: mecfl(line, f"cell.broadcast={own}") for own in ("true", "false", "null")}
    download_s = {own: run.rounds[0]["download_s"] for own, run in runs.items()}
    copies_s = 1 / np.array(runs["true"].column("rate_bps"))
    assert download_s["true"] / download_s["false"] == pytest.approx(
        copies_s.max() / copies_s.sum()
    )
    assert download_s["null"] == download_s[default]
