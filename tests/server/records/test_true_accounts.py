"""A run's accounts and warnings are true, however its rounds go."""

from pathlib import Path

import numpy as np
import pytest
from sensor_logs import greenhouse, save

SMALL = "cell.devices=3 runtime.workers=1"
SCRIBBLING = """
import numpy as np
from mecfl.server.policies.paper import Paper
from mecfl.server.selection.all import All

def scribble(*given):
    for one in given:
        for array in [one] if isinstance(one, np.ndarray) else vars(one).values():
            if isinstance(array, np.ndarray):
                array[:] = 7

class Policy(Paper):
    def terms(self, cell, history):
        terms = super().terms(cell, history)
        return _after(terms, cell, history)

    def next_multiplier(self, cell, history, energy_j):
        return _after(super().next_multiplier(cell, history, energy_j), cell, history, energy_j)

    def edge_weight(self, kept, offloaded, round_):
        return _after(super().edge_weight(kept, offloaded, round_), kept, offloaded)

class Selection(All):
    def select(self, cell, history, state):
        return _after(super().select(cell, history, state), cell, history)

def _after(answer, *given):
    scribble(*given)
    return answer
"""


def test_a_part_that_writes_to_what_it_is_given_changes_nothing(mecfl):
    Path("scribbling.py").write_text(SCRIBBLING)
    line = f"run {SMALL} rounds=3"
    own = "policy._target_=scribbling.Policy selection._target_=scribbling.Selection"
    mecfl(f"{line} {own}").assert_same_as(mecfl(line))


@pytest.mark.parametrize("method", ["hybrid", "fedadam_quantized"])
def test_the_devices_get_their_slack_also_when_the_edge_goes_last(mecfl, method):
    line = f"plan method={method} edge.hardware=laptop straggle.probability=1 deadline.slack=1.2"
    assert set(mecfl(f"{line} rounds=4 straggle.slowdown=1.05").column("status")) == {"ok"}
    assert set(mecfl(f"{line} rounds=4 straggle.slowdown=2").column("status", round=4)) == {"late"}


def test_a_run_warns_if_only_the_edge_trained_and_fails_if_nobody_did(mecfl):
    line = "run edge.hardware=laptop rounds=2 straggle.probability=1 straggle.slowdown=9"
    run = mecfl(f"{line} method=hybrid")
    assert "No device's update counted" in run.out
    assert "No device's update counted" in run.summary["warnings"][0]
    failed = mecfl(f"{line} method=fedavg", status=1)
    assert "nobody trained" in failed.err and "10 late" in failed.err
    assert (failed.summary["stop_reason"], failed.summary["rounds"]) == ("failed", 2)


@pytest.mark.parametrize("end", ["stop.time_s=0.001", "stop.time_s=3", "cell.battery_j=0.12"])
def test_a_test_that_ends_a_run_early_stays_within_the_budget(mecfl, end):
    save(greenhouse(3000), "a.csv")
    run = mecfl(
        f"run experiment=own data.path=a.csv {SMALL} policy=optimal offload.max_exposure=0 "
        f"evaluate.on=devices evaluate.every=50 cell.budget_j=0.05 {end}"
    )
    assert len(run.rounds) < 40
    assert 0.99 < max(row["energy_j"] / 0.05 for row in run.devices) <= 1 + 1e-9
    if "time_s" in end:
        assert run.summary["tested_devices"] == 3


def test_devices_test_while_another_has_no_signal(mecfl):
    cell = "cell.hardware=pi4 cell.link=lte_m channel=rayleigh cell.samples=100"
    run = mecfl(f"run method=fedadam_quantized {cell} evaluate.on=devices rounds=6")
    silent = [row for row in run.devices if row["status"] == "outage"]
    assert silent and not any(row["test_j"] for row in silent)
    assert np.isfinite(run.summary["total_j"]) and run.summary["tested_round"] == 6


@pytest.mark.parametrize("on", ["server", "devices"])
def test_a_model_that_ignores_a_class_is_named_in_the_summary(mecfl, on):
    line = f"run experiment=own {SMALL} policy=fedavg evaluate.on={on} rounds=8 data.path="
    table = greenhouse(1500)
    save(table.assign(state=np.where(np.arange(1500) % 25, "shut", "open")), "skewed.csv")
    run = mecfl(f"{line}skewed.csv")
    assert "no better than the majority: always answering 'shut'" in run.summary["warnings"][0]
    assert run.out.count("no better than the majority") == 1

    save(table, "even.csv")
    assert not mecfl(f"{line}even.csv").summary["warnings"]
    Path("blind.py").write_text(
        "import torch\nclass Net(torch.nn.Linear):\n"
        "    def __init__(self): super().__init__(4, 3)\n"
        "    def forward(self, x):\n"
        "        return super().forward(x) - torch.tensor([1e2, 0, 0]) * (not self.training)\n"
    )
    (warning,) = mecfl(f"{line}even.csv model._target_=blind.Net").summary["warnings"]
    assert "'ajar'" in warning
