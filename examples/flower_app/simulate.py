"""`flwr run`, on a SuperLink of its own, which contacts nobody and ends with the run.

python simulate.py "rounds=10 settings='policy=edge_first'"
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

QUIET = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",  # or each run installs torch again
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on loopback
}


def simulate(run_config="", nodes=10, app=Path(__file__).parent):
    """The ServerApp runs in the working directory. Flower exits with 0 even if the app fails."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        port = free_port()
        connection = f'[superlink.own]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
        Path(home, "config.toml").write_text('[superlink]\ndefault = "own"\n' + connection)
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks if it is in a cloud
        env = os.environ | QUIET | {"HOME": home, "FLWR_HOME": home}
        command = f"flower-superlink --insecure --simulation --host 127.0.0.1 --port {port}"
        with Path(home, "superlink.log").open("w") as log:
            superlink = subprocess.Popen(
                command.split(), env=env, stdout=log, stderr=log, start_new_session=True
            )
        try:
            while not is_listening(port):
                if superlink.poll() is not None:
                    sys.exit(Path(log.name).read_text())
                time.sleep(0.1)
            federation = f"num-supernodes={nodes} client-resources-num-cpus=1"
            options = ["--stream", "--federation-config", federation]
            options += ["--run-config", run_config] if run_config else []
            subprocess.run(["flwr", "run", app, *options], env=env, check=True)
        finally:
            if superlink.poll() is None:
                os.killpg(superlink.pid, signal.SIGTERM)
                superlink.wait()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


if __name__ == "__main__":
    simulate(" ".join(sys.argv[1:]))
