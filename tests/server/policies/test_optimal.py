from dataclasses import replace

import numpy as np
import pytest
from harness import make_cell, play_round
from slsqp import crowded, dear_radio, solve

from mecfl.common._cost.charge import charge
from mecfl.common._cost.terms import starting_point
from mecfl.common._cost.work import Work
from mecfl.server.policies import Terms
from mecfl.server.policies.optimal import Optimal


def round_s(cell, offloaded, gamma, *shares):
    work = Work(np.full(len(cell), "ok"), offloaded, 0, gamma)
    return charge(cell, Terms(*shares), work).time_s


def play(cell):
    cell, terms, work, cost = play_round(Optimal(), cell)
    return cell, terms, work, cost.time_s, cost.energy_j


def spread(draw, low, high, size=None):
    return np.exp(draw.uniform(np.log(low), np.log(high), size))


@pytest.mark.parametrize("seed", range(12))
def test_the_plan_matches_an_independent_solver(seed):
    draw = np.random.default_rng(seed)
    n = draw.integers(1, 7)
    samples = draw.integers(3000, 9000, n)
    cell = make_cell(
        n,
        samples=samples,
        max_offload=(samples * draw.choice([0, 0.1, 0.4, 1, 1], n)).astype(int),
        held=(samples * draw.choice([0, 0, 0.05, 0.3], n)).astype(int),
        rate_bps=spread(draw, 2e7, 2e8, n),
        cpu_hz=spread(draw, 6e8, 3e9, n),
        budget_j=spread(draw, 60, 600, n),
        cycles_per_sample=spread(draw, 2e5, 2e6, n if seed % 2 else None),
        capacitance=spread(draw, 3e-27, 3e-26, n) if seed % 2 else 1e-26,
        tx_power_w=spread(draw, 0.05, 1, n) if seed % 2 else 0.2,
        model_bytes=int(spread(draw, 1e4, 2e7)),
        edge_s_per_sample=spread(draw, 5e-5, 1e-3),
    )
    _, terms, _, time_s, _ = play(cell)
    best_s = solve(cell)
    assert terms.lower_bound_s <= best_s * (1 + 1e-5)
    assert best_s * (1 - 1e-4) <= time_s <= best_s * 1.003


@pytest.mark.parametrize("seed", range(12))
def test_where_uploads_must_wait_for_offloads_the_plan_matches_the_solver(seed):
    cell = crowded(make_cell(2 + seed % 3), np.random.default_rng(seed))
    _, terms, decision, time_s, energy_j = play(cell)
    assert (energy_j <= cell.budget_j).all()
    assert not decision.skipped.any()
    assert terms.lower_bound_s <= time_s <= terms.deadline_s.max() * (1 + 1e-12)
    assert time_s == pytest.approx(solve(cell), rel=0.006)


@pytest.mark.parametrize("seed", range(50))
def test_no_cell_makes_a_device_pass_its_budget_or_cap(seed):
    draw = np.random.default_rng(seed)
    n = draw.integers(1, 12)
    samples = spread(draw, 1, 1e5, n).astype(int)
    cell = make_cell(
        n,
        samples=samples,
        max_offload=(samples * draw.choice([0, 0.3, 1], n)).astype(int),
        held=(samples * draw.choice([0, 0.2, 1], n)).astype(int),
        rate_bps=spread(draw, 1e4, 1e9, n),
        cpu_hz=spread(draw, 1e7, 5e9, n),
        budget_j=spread(draw, 1e-3, 1e3, n),
        tx_power_w=spread(draw, 0.01, 5, n),
        capacitance=spread(draw, 1e-29, 1e-25, n),
        cycles_per_sample=spread(draw, 1e3, 1e8, n),
        model_bytes=int(spread(draw, 1e2, 1e7)),
        edge_s_per_sample=spread(draw, 1e-7, 1e-1),
    )
    budget_j = cell.budget_j.copy()  # The first device can always pay for its upload.
    budget_j[0] = max(budget_j[0], 2 * cell.tx_power_w[0] * cell.model_airtime_s[0])
    cell = replace(cell, budget_j=budget_j)
    cell, terms, decision, time_s, energy_j = play(cell)
    assert len(cell) > 0
    assert decision.has_worked.all()
    assert (energy_j <= cell.budget_j).all()
    assert (decision.offloaded <= cell.max_offload).all()
    assert ((decision.gamma > 0) & (decision.gamma <= 1)).all()
    assert terms.lower_bound_s <= time_s <= terms.deadline_s.max() * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_lowest_clock_is_paid_by_offloading_more_and_only_then_by_skipping(seed):
    draw = np.random.default_rng(seed)
    cell = make_cell(
        6,
        min_hz=1.3e9 * draw.choice([0, 0.4, 1], 6),
        max_offload=draw.choice([0, 300, 1200], 6),
        held=draw.choice([0, 200], 6),
        budget_j=spread(draw, 5, 150, 6),
        model_bytes=[31_400, 1_000_000][seed % 2],
    )
    cell, terms, decision, time_s, energy_j = play(cell)
    assert (energy_j <= cell.budget_j).all()
    assert (decision.offloaded <= cell.max_offload).all()
    assert (decision.offloaded == cell.max_offload)[decision.skipped > 1].all()
    assert terms.lower_bound_s <= time_s <= terms.deadline_s.max() * (1 + 1e-12)
    assert terms.deadline_s.max() <= terms.lower_bound_s * 1.05


@pytest.mark.parametrize("seed", range(12))
def test_where_sending_is_dear_the_plan_stays_near_the_solvers_and_beats_any_fixed_delta(seed):
    cell = dear_radio(make_cell(1 + seed % 6), np.random.default_rng(seed))
    *_, time_s, energy_j = play(cell)
    assert (energy_j <= cell.budget_j).all()
    assert time_s <= 1.02 * solve(cell)
    share, free = np.full(len(cell), 1 / len(cell)), np.full(len(cell), np.nan)
    for delta in np.linspace(0, 1, 21):
        offloaded, gamma = starting_point(cell, np.full(len(cell), delta), free, share, share)
        assert time_s <= 1.001 * round_s(cell, offloaded, gamma, share, share)


def test_a_device_that_is_nearly_out_of_energy_gets_a_wide_share():
    _, terms, _, time_s, _ = play(make_cell(20, budget_j=[0.1] + [50] * 19))
    assert terms.offload_share[0] > 4 * terms.offload_share[1]
    assert time_s < 1.1 * terms.lower_bound_s


def test_the_edge_leads_at_first_only_as_far_as_it_stands_for_the_cell():
    weight, kept = Optimal().edge_weight, np.full(50, 900)
    assert weight(kept, np.full(50, 300), 1) > 0.9
    assert weight(kept, np.full(50, 300), 20) == pytest.approx(0.25, abs=1e-4)
    assert weight(kept, np.array([900] * 3 + [0] * 47), 1) < 0.15  # few devices
    assert weight(kept, np.full(50, 10), 1) == pytest.approx(10 / 910)  # fewer steps than a device
