import re

import numpy as np
import pytest
from harness import make_cell, play_round
from slsqp import crowded, solve_least_energy

from mecfl.server._planning.shortest_round import shortest_round
from mecfl.server.policies.least_energy import LeastEnergy


def random_cell(seed, offloads):
    draw = np.random.default_rng(seed)

    def spread(low, high, size=None):
        return np.exp(draw.uniform(np.log(low), np.log(high), size))

    n = draw.integers(1, 6)
    samples = draw.integers(3000, 9000, n)
    cell = make_cell(
        n,
        samples=samples,
        max_offload=(samples * draw.choice([0.1, 0.4, 1], n) * offloads).astype(int),
        held=(samples * draw.choice([0, 0, 0.05], n) * offloads).astype(int),
        rate_bps=spread(2e7, 2e8, n),
        cpu_hz=spread(6e8, 3e9, n),
        budget_j=spread(60, 600, n),
        tx_power_w=spread(0.05, 1, n),
        capacitance=spread(3e-27, 3e-26, n),
        cycles_per_sample=spread(1e5, 2e6) * spread(0.5, 2, n),
        model_bytes=int(spread(1e4, 1e7)),
        edge_s_per_sample=spread(5e-5, 1e-3),
    )
    return cell, shortest_round(cell)[0].deadline_s * draw.choice([1.02, 1.2, 2, 4])


def play(cell, deadline_s):
    return play_round(LeastEnergy(deadline_s=deadline_s), cell)[2:]


@pytest.mark.parametrize("offloads", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_energy_matches_an_independent_solver(seed, offloads):
    cell, deadline_s = random_cell(seed, offloads)
    work, cost = play(cell, deadline_s)
    assert cost.time_s <= deadline_s
    assert (cost.energy_j <= cell.budget_j).all()
    assert (work.offloaded <= cell.max_offload).all()
    assert cost.energy_j.sum() == pytest.approx(
        solve_least_energy(cell, deadline_s, starts=4), rel=0.005
    )


@pytest.mark.parametrize("seed", range(6))
def test_where_uploads_must_wait_for_offloads_the_energy_matches_the_solver(seed):
    cell = crowded(make_cell(2 + seed % 2), np.random.default_rng(seed))
    deadline_s = shortest_round(cell)[0].deadline_s * (1.03 + 0.1 * seed)
    work, cost = play(cell, deadline_s)
    assert cost.time_s <= deadline_s
    assert (cost.energy_j <= cell.budget_j).all()
    assert not work.skipped.any()
    assert cost.energy_j.sum() == pytest.approx(
        solve_least_energy(cell, deadline_s, starts=4), rel=0.01
    )


def test_a_deadline_that_is_too_short_is_answered_with_the_shortest_round(mecfl):
    line = "plan rounds=1 cost.latency_s=0.3 cost.downlink=true"
    refused = mecfl(line, "policy=least_energy", "policy.deadline_s=1", status=2)
    shortest_s = float(re.search(r"the shortest round takes (\S+) s", refused.err)[1])
    fastest = mecfl(line, "policy=optimal").rounds[0]
    assert shortest_s == pytest.approx(fastest["time_s"], rel=1e-3)
    for deadline_s, most in ((shortest_s, 1), (2 * shortest_s, 0.15)):
        row = mecfl(line, "policy=least_energy", f"policy.deadline_s={deadline_s}").rounds[0]
        assert deadline_s * 0.999 < row["time_s"] <= deadline_s
        assert row["energy_j"] <= most * fastest["energy_j"]
