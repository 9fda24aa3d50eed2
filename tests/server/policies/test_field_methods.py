"""The examples of published methods, each against an independent calculation."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from harness import ROOT, copy_example, make_cell
from scipy.optimize import minimize

from mecfl.server.policies import History, price
from mecfl.server.policies.least_energy import LeastEnergy

BAND_HZ, BITS, FULL_W = 1e6, 8 * 400_000, 0.5


def least_power(deadline_s):
    return runpy.run_path(ROOT / "examples/power/least_power.py")["LeastPower"](
        deadline_s=deadline_s
    )


def radio_cell(seed, count=5):
    draw = np.random.default_rng(seed)
    snr = 10 ** draw.uniform(0.5, 3, count)
    cell = make_cell(
        count,
        rate_bps=BAND_HZ * np.log2(1 + snr),
        cpu_hz=draw.uniform(1e9, 2e9, count),
        samples=draw.integers(300, 1500, count),
        capacitance=10 ** draw.uniform(-29, -27),
        tx_power_w=FULL_W,
        model_bytes=BITS // 8,
        max_offload=0,
    )
    cell = replace(cell, bandwidth_hz=BAND_HZ, radiated_w=cell.tx_power_w)
    shortest_s = (cell.cycles / cell.cpu_hz).max() + cell.model_airtime_s.sum()
    return cell, snr, shortest_s * draw.uniform(1.1, 3)


def slsqp_j(cell, snr, deadline_s):
    """Over the logarithms of gamma, the power and the share."""

    def times_s(x):
        gamma, power, share = np.exp(x.reshape(3, -1))
        upload_s = BITS / (share * BAND_HZ * np.log2(1 + power * snr))
        return cell.cycles / (gamma * cell.cpu_hz), upload_s

    def energy_j(x):
        gamma, power, _ = np.exp(x.reshape(3, -1))
        train_j = cell.capacitance * cell.cycles * (gamma * cell.cpu_hz) ** 2
        return (train_j + power * FULL_W * times_s(x)[1]).sum()

    def slack(x):
        return [*(1 - sum(times_s(x)) / deadline_s), 1 - np.exp(x[-len(cell) :]).sum()]

    start = np.log(np.repeat([0.9, 0.9, 0.9 / len(cell)], len(cell)))
    found = minimize(
        lambda x: np.log(energy_j(x)),
        start,
        method="SLSQP",
        bounds=[(np.log(1e-6), 0)] * len(start),
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 500, "ftol": 1e-10},
    )
    assert found.success and min(slack(found.x)) > -1e-6
    return energy_j(found.x)


@pytest.mark.parametrize("seed", range(10))
def test_the_power_example_is_within_a_percent_of_slsqp(seed):
    cell, snr, deadline_s = radio_cell(seed)
    history = History(0, 1, np.zeros(5), np.zeros(5))
    ours = price(cell, least_power(deadline_s).terms(cell, history))
    at_full_power = price(cell, LeastEnergy(deadline_s=deadline_s).terms(cell, history))
    assert ours.time_s <= deadline_s * (1 + 1e-9) and (ours.energy_j > 0).all()
    best_j = slsqp_j(cell, snr, deadline_s)
    assert best_j * (1 - 1e-5) <= ours.energy_j.sum() <= 1.01 * best_j
    assert ours.energy_j.sum() < 0.95 * at_full_power.energy_j.sum()


@pytest.mark.slow
def test_the_energy_queue_keeps_its_allowance_on_average_but_not_in_each_round(mecfl):
    copy_example("energy_queue")
    run = mecfl(
        "plan --config-dir conf policy=energy_queue cell.devices=5 rounds=80 stop.epsilon=null"
    )
    energy_j = np.reshape(run.column("energy_j"), (80, 5))
    assert energy_j[0].max() > 40 and energy_j[40:].mean(0).max() == pytest.approx(20, rel=0.03)


SPY = """
from mecfl.client.local import LocalRule
import torch

SEEN = []

class Spy(LocalRule):
    def train(self, model, batches, context):
        SEEN.append((context.round, context.device, batches := list(batches)))
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for x, y in batches:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
"""


def test_fednova_equals_a_plain_loop_with_unequal_steps(mecfl, tmp_path):
    copy_example("fednova")
    (tmp_path / "spy.py").write_text(SPY)
    line = "run --config-dir conf policy=steps_that_fit aggregation=fednova train.steps=1"
    line += " local._target_=spy.Spy cell.devices=4 partition=dirichlet cell.cpu_ghz=[0.3,2]"
    start, run = mecfl(line, "rounds=1"), mecfl(line, "rounds=3", "stop.epsilon=null")
    seen = {(round_, name): batches for round_, name, batches in __import__("spy").SEEN}
    assert len(set(run.column("steps", round=2))) > 2

    def flat(model):
        return torch.cat([model["weight"], model["bias"][:, None]], 1).double()

    weights = flat(start.model)
    for round_ in (2, 3):
        rows = [row for row in run.devices if row["round"] == round_]
        direction, effective = 0, 0
        for row in rows:
            own, batches = weights.clone(), seen[round_, row["device"]]
            for x, y in batches:
                x = torch.nn.functional.pad(x.flatten(1).double(), (0, 1), value=1)
                slope = (x @ own.T).softmax(1) - torch.eye(10)[y]
                own -= 0.1 * slope.T @ x / len(y)
            share = row["samples"] / sum(other["samples"] for other in rows)
            direction += share * (own - weights) / len(batches)
            effective += share * len(batches)
        weights += effective * direction
    torch.testing.assert_close(flat(run.model), weights, rtol=0, atol=1e-6)
