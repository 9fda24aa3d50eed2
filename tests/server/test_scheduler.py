"""The scheduler stands alone: it is built from plain values, and needs no run around it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ALONE = """
import json, sys
from mecfl.common._cost.channel import Channel
from mecfl.common._cost.profile import Profile
from mecfl.common._cost.work import decide
from mecfl.common._cost.workload import Workload
from mecfl.common._settings.resources import ChannelConfig
from mecfl.server._scheduling.scheduler import Scheduler
from mecfl.server.policies.paper import Paper

sizes = dict(sample_bytes=785, model_bytes=31400, upload_bytes=31400, download_bytes=31400)
workload = Workload(**sizes, edge_cycles_per_byte=6000, edge_s_per_byte=6000 / 3.2e9)
radio = ChannelConfig(name="static", tx_power_w=0.2, noise_dbm_per_hz=-174, outage_snr_db=-10)
scheduler = Scheduler(Paper(), workload, Channel(radio, bandwidth_hz=4e6, seed=0))
alike = dict(tx_power_w=0.2, cycles_per_byte=6000, capacitance=1e-26, samples=900, max_offload=900)
for name, gain_db, cpu_hz, budget_j in ("far", -115, 1.2e9, 20), ("near", -95, 1.5e9, 60):
    scheduler.members.join(Profile(name=name, cpu_hz=cpu_hz, budget_j=budget_j, **alike), gain_db)
for round_ in range(1, 6):
    plan = scheduler.plan(round_)
    cost = scheduler.settle(plan, decide(plan.cell, plan.terms)).cost
    print(json.dumps([cost.time_s, *cost.energy_j, *plan.history.multiplier]))
assert not {"torch", "flwr", "hydra", "mecfl.common._settings.schema"} & set(sys.modules)
"""


def test_five_rounds_from_plain_values_equal_those_of_a_plan(mecfl):
    lines = subprocess.check_output([sys.executable, "-c", ALONE], text=True).splitlines()
    Path("cell.csv").write_text("name,gain_db,cpu_ghz,budget_j\nfar,-115,1.2,20\nnear,-95,1.5,60\n")
    plan = mecfl("plan cell.file=cell.csv cell.samples=900 rounds=5 stop.epsilon=null")
    for line, row in zip(lines, plan.rounds, strict=True):
        own = [plan.column(key, round=row["round"]) for key in ("energy_j", "multiplier")]
        assert json.loads(line) == pytest.approx([row["time_s"], *own[0], *own[1]], rel=1e-12)
    assert max(plan.column("multiplier")) > 0.5
