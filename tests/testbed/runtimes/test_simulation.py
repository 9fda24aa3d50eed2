import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from flwr.app import Context, RecordDict
from harness import STATEFUL, Result, alive, until

from mecfl import InputError
from mecfl.server.app import app as server_app
from mecfl.testbed._runtimes.inprocess import InProcessGrid

SETTINGS = "cell.devices=4 policy=optimal channel=rayleigh stop.epsilon=null report=false"
ROBUST = "aggregation.combine=median compression=quantize"

FORKING = """
import subprocess
import numpy as np
from mecfl.server._edge.intake import Intake
from mecfl.server._edge.side_channel import Endpoint, side_channel

with side_channel(Intake(np.dtype([("x", "u1")])), Endpoint("127.0.0.1")):
    for _ in range(600):
        subprocess.run(["true"], preexec_fn=lambda: None, check=True)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_simulation_stops_cleanly_and_resumes_to_the_in_process_result(mecfl, spawn, number):
    parts = f"{STATEFUL} cell.battery_j=1e6" if number == signal.SIGKILL else ROBUST
    settings = f"{SETTINGS} local=scaffold {parts}"
    process = spawn(f"run runtime=simulation rounds=10000 out=sim {settings}")
    process.says("accuracy", times=3)
    family = psutil.Process(process.pid).children(recursive=True)
    assert "raylet" in alive(family)
    process.send_signal(number)
    if number == signal.SIGINT:
        process.ends(130)
        assert not alive(family)
        assert Result(Path("sim")).summary["stop_reason"] == "interrupted"
    process.wait()
    until(lambda: not alive(family))

    rounds = f"rounds={Result(Path('sim')).summary['rounds'] + 3}"
    runtime = "runtime=simulation" if number == signal.SIGKILL else "runtime=inprocess"
    resumed = mecfl("run resume=sim", rounds, runtime)
    assert not alive(psutil.Process().children(recursive=True))
    resumed.assert_same_as(mecfl(f"run {settings}", rounds))


@pytest.mark.slow
def test_children_that_are_forked_beside_the_side_channel_live(monkeypatch):
    """Ray starts its processes this way, in the ServerApp's own process."""
    monkeypatch.delenv("GRPC_ENABLE_FORK_SUPPORT")
    assert subprocess.run([sys.executable, "-c", FORKING]).returncode == 0


@pytest.mark.slow
def test_a_simulation_that_cannot_start_is_tried_twice(mecfl, monkeypatch):
    monkeypatch.setattr("mecfl.testbed._runtimes.simulation.pyproject", lambda **_: "not an app")
    run = mecfl("run runtime=simulation", status=1)
    assert run.out.count("Starting Flower's simulation") == 2
    assert run.summary["stop_reason"] == "failed"


@pytest.mark.slow
def test_the_server_app_takes_a_folder_of_the_users_own_settings():
    Path("mine/cell").mkdir(parents=True)
    Path("mine/cell/bench.yaml").write_text("devices: 2\nsamples: 50\n")

    def run(overrides):
        context = Context(1, 0, {}, RecordDict(), {"overrides": f"{overrides} rounds=1 out=run"})
        server_app(InProcessGrid(2, paced=False), context)

    with pytest.raises(InputError, match="--config-dir"):
        run("cell=bench")
    run("--config-dir mine cell=bench")
    assert Result(Path("run")).column("samples") == [50, 50]
