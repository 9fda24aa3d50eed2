"""A run and a comparison on two Ray nodes, each in its own network namespace. It needs root."""

import os
import subprocess
from contextlib import ExitStack

import psutil
from measuring import SCRATCH, column, measure, row, scratch

HEAD, WORKER = (f"mecfl-{role}-{os.getpid()}" for role in ("head", "worker"))
ADDRESS = {HEAD: "10.77.0.1", WORKER: "10.77.0.2"}  # on a link that joins only the two
ROLE = {HEAD: "--head --include-dashboard=false", WORKER: f"--address={ADDRESS[HEAD]}:6379"}
JOB = ["rounds=5", "report=false"]
COMPARISON = [
    "compare",
    "compare.methods=[fedavg,fedadam]",
    "compare.trials=5",
    "compare.target=0.85",
]

(SCRATCH / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata addresses
os.environ |= {"HOME": str(SCRATCH), "RAY_TMPDIR": str(SCRATCH), "RAY_USAGE_STATS_ENABLED": "0"}


def ip(line: str) -> str:
    return subprocess.run(["ip", *line.split()], check=True, capture_output=True, text=True).stdout


def remove(namespace: str) -> None:
    for pid in ip(f"netns pids {namespace}").split():
        if psutil.pid_exists(int(pid)):
            psutil.Process(int(pid)).kill()
    ip(f"netns delete {namespace}")


def sent_by_worker() -> int:
    return int(ip(f"netns exec {WORKER} cat /sys/class/net/link0/statistics/tx_bytes"))


with ExitStack() as stack:
    for namespace in ADDRESS:
        ip(f"netns add {namespace}")
        stack.callback(remove, namespace)
    ip(f"link add link0 netns {HEAD} type veth peer link0 netns {WORKER}")
    for namespace, address in ADDRESS.items():
        for line in (f"address add {address}/24 dev link0", "link set link0 up", "link set lo up"):
            ip(f"-n {namespace} {line}")
        start = f"ray start {ROLE[namespace]} --node-ip-address={address} --num-cpus=1"
        measure("ip", "netns", "exec", namespace, *start.split())

    before, out, local = sent_by_worker(), scratch(), scratch()
    cluster = (
        f"runtime=simulation runtime.ray_address={ADDRESS[HEAD]}:6379 runtime.host={ADDRESS[HEAD]}"
    )
    measure("ip", "netns", "exec", HEAD, "mecfl", "run", *JOB, *cluster.split(), f"out={out}")
    row("Samples offloaded (MB)", sum(column(out, "sent_bytes")) / 1e6)
    row("Sent by the second node (MB)", (sent_by_worker() - before) / 1e6)

    before, spread, alone = sent_by_worker(), scratch(), scratch()
    measure("ip", "netns", "exec", HEAD, "mecfl", *COMPARISON, *cluster.split(), f"out={spread}")
    row("Sent by the second node in a comparison (MB)", (sent_by_worker() - before) / 1e6)

measure("mecfl", *COMPARISON, f"out={alone}")
for file in [alone / "results.csv", *alone.glob("trials/*/*.json")]:
    assert file.read_bytes() == (spread / file.relative_to(alone)).read_bytes(), f"{file} differs"
row("Trials and results", "the same as on one machine")

measure("mecfl", "run", *JOB, f"out={local}")
for name in ("devices.csv", "model.pt"):
    assert (out / name).read_bytes() == (local / name).read_bytes(), f"{name} differs"
row("Records and model", "the same as in one process")
