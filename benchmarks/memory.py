"""The memory that a model of 50 MB adds to a device and to a server: python benchmarks/memory.py

Further arguments are settings for the server. Each figure is a process's peak resident memory, less
that of the same run with a tiny model. It reads Linux's /proc.
"""

import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from measuring import Network, row, scratch

HIDDEN = 15_724
# A process holds the model, its gradients, and each message both packed and unpacked, in mecfl and
# in Flower. That comes to about nine copies, so this limit fails if a change adds another.
MOST = 10
MODEL_MB = 4 * (795 * HIDDEN + 10) / 1e6


def peak_mb(pid: int) -> float:
    with suppress(OSError, TypeError):
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 976.6
    return 0.0


def peaks(devices: int, hidden: int) -> tuple[float, float]:
    network = Network()
    started = [network.device(f"d{n:02}", f"out={scratch()}") for n in range(devices)]
    job = f"model=mlp model.hidden={hidden} cell.devices={devices} cell.samples=64 rounds=3"
    server, _ = network.server(f"{job} train.lr=0.01 deadline.grace_s=300 {' '.join(sys.argv[1:])}")
    server_mb = 0.0
    while server.poll() is None:
        server_mb = max(server_mb, peak_mb(server.pid))
        time.sleep(0.02)
    device_mb = max(peak_mb(device.pid) for device in started)
    for device in started:
        device.kill()
    if server.returncode:
        sys.exit("the server failed")
    return device_mb, server_mb


row("Devices", "A device adds (MB)", "In models", "The server adds (MB)", "In models")
worst = 0.0
for count in (1, 8):
    device, server = (
        big - small for big, small in zip(peaks(count, HIDDEN), peaks(count, 4), strict=True)
    )
    row(count, device, device / MODEL_MB, server, server / MODEL_MB)
    worst = max(worst, device / MODEL_MB, server / MODEL_MB)
if worst > MOST:
    sys.exit(f"that is more than {MOST} times the model")
