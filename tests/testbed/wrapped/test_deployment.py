"""The example app on a real SuperLink, with stock SuperNodes."""

import shutil
import socket
import sys
from pathlib import Path

import psutil
import pytest
from harness import ROOT, Result, free_ports, until


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a second loopback address")
def test_samples_leave_only_the_node_whose_owner_has_named_the_edge(spawn):
    link, *own_ports = free_ports(3)
    shutil.copytree(ROOT / "examples/flower_app", "app")
    (home := Path("flwr").absolute()).mkdir()
    connection = f'[superlink.lab]\naddress = "127.0.0.1:{link}"\ninsecure = true\n'
    (home / "config.toml").write_text('[superlink]\ndefault = "lab"\n' + connection)
    env = {"FLWR_HOME": str(home), "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1"}
    line = f"--insecure --host 127.0.0.1 --port {link}"
    started = [spawn(line, program="flower-superlink", env=env)]

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", link)) == 0

    try:
        until(is_listening, explain=lambda: started[0].output)
        for at, more in enumerate(['mecfl-edge="127.0.0.2" mecfl-max-exposure=0.02', ""]):
            line = f"--insecure --superlink 127.0.0.1:{link} --port {own_ports[at]} --node-config"
            config = f"partition-id={at} num-partitions=20 {more}"
            own = env | {"FLWR_HOME": f"{home}{at}"}
            started.append(spawn(line, config, program="flower-supernode", env=own))
        settings = "policy=edge_first server.host=127.0.0.2 report=false out=run"
        config = f"rounds=1 settings='{settings}'"
        output = spawn("run app --stream --run-config", config, program="flwr", env=env).ends()
    finally:
        for process in started:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
    run = Result(Path("run"))
    assert run.summary["stop_reason"] == "rounds", output
    assert run.column("exposure") == [0.02, 0]
    assert run.column("status") == ["ok", "offload_failed"]
    assert "names no mecfl-edge" in run.column("note")[1]
    assert min(run.column("measured_time_s")) > 0 and min(run.column("train_j")) > 0
