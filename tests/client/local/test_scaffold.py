import json

import numpy as np
import pytest

from mecfl.client import _rule_state as rule_state
from mecfl.server._records import checkpoint

SIZES = {"a": 30, "b": 50, "c": 20}
SHARDS = "run partition=shards data.centre=true train.steps=30 train.lr=0.3 cell.samples=400"


def plain_scaffold(x, y, w, cohorts):
    """Option II of Karimireddy et al., with three whole-batch steps at a rate of 0.3."""
    rows = dict(zip(SIZES, np.split(np.arange(100), [30, 80]), strict=True))
    c, c_i = np.zeros_like(w), {name: np.zeros_like(w) for name in SIZES}
    for cohort in cohorts:
        models, changes = [], []
        for name in cohort:
            local = w.copy()
            for _ in range(3):
                p = np.exp(x[rows[name]] @ local.T)
                error = p / p.sum(1, keepdims=True) - np.eye(3)[y[rows[name]]]
                local -= 0.3 * (error.T @ x[rows[name]] / SIZES[name] - c_i[name] + c)
            changes.append((w - local) / (3 * 0.3) - c)
            c_i[name] = c_i[name] + changes[-1]
            models.append(local)
        w = np.average(models, axis=0, weights=[SIZES[name] for name in cohort])
        c = c + sum(changes) / len(SIZES)
    return w


@pytest.mark.parametrize("selection", ["", "selection=random selection.count=2"])
def test_it_matches_a_plain_implementation(mecfl, selection):
    y = np.sort(np.arange(100) % 3)
    x = np.float32(np.random.default_rng(0).normal(size=(100, 4)) + y[:, None])
    who = np.repeat(list(SIZES), list(SIZES.values()))
    np.savez("a.npz", x_train=x, y_train=y, x_test=x, y_test=y, who=who)
    line = "run data=npz data.path=a.npz partition=column partition.column=who method=scaffold"
    line += f" train.batch_size=50 train.steps=3 train.lr_decay=1 aggregation.ema=0 {selection}"
    line += " aggregation.lr_decay=0"

    def weights(run):
        return np.column_stack([run.model["weight"], run.model["bias"]]).astype(float)

    first, run = mecfl(line, "rounds=1", "train.lr=1e-30"), mecfl(line, "rounds=6", "train.lr=0.3")
    card = json.loads((first.folder / "model.json").read_text())
    scaled = np.column_stack([(x - card["mean"]) / card["scale"], np.ones(100)])
    cohorts = [run.column("device", round=round_) for round_ in range(1, 7)]
    expected = plain_scaffold(scaled, y, weights(first), cohorts)
    np.testing.assert_allclose(weights(run), expected, atol=1e-5)


@pytest.mark.parametrize("command", ["run", "plan"])
@pytest.mark.parametrize("compression", ["none", "quantize", "top_k"])
def test_it_is_charged_for_twice_the_bytes_each_way(mecfl, command, compression):
    line = f"{command} cell.devices=2 rounds=1 cost.downlink=true compression={compression}"
    (ours,), (plain,) = (mecfl(line, f"method={name}").rounds for name in ("scaffold", "fedavg"))
    assert ours["upload_bytes"] == 2 * plain["upload_bytes"]
    assert ours["download_s"] == pytest.approx(2 * plain["download_s"])


def test_c_stays_the_mean_under_selection_quantising_and_lateness_and_through_a_resume(mecfl):
    line = "run method=scaffold cell.devices=5 selection=random selection.count=3"
    line += " compression=quantize compression.bits=3 straggle.probability=0.3 train.lr=0.1"
    whole, half = mecfl(line, "rounds=6"), mecfl(line, "rounds=3")
    mecfl("run rounds=6", f"resume={half.folder}").assert_same_as(whole)
    assert "late" in whole.column("status")
    arrays = checkpoint.read(whole.folder / checkpoint.NAME)[0].arrays
    states = [rule_state.decode(a.tobytes()) for n, a in arrays.items() if "rule_state" in n]
    c = arrays["received"].view("<f4")[:7840].reshape(10, 784)
    assert np.abs(c).max() > 0.001
    np.testing.assert_allclose(c, sum(state["weight"] for state in states) / 5, atol=1e-6)


@pytest.mark.slow
def test_it_needs_fewer_rounds_than_fedavg_with_two_classes_a_device_and_many_steps(mecfl):
    def rounds(local):
        run = mecfl(f"{SHARDS} method=fedavg local={local} rounds=12")
        return next((row["round"] for row in run.rounds if row["accuracy"] >= 0.86), 13)

    assert rounds("scaffold") < rounds("sgd")
