"""Real processes on loopback: python benchmarks/network.py [rounds] [footprint] [calibrated]

`calibrated` limits a device to a third of a core with a cgroup, which needs Linux and root.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import psutil
from measuring import Network, column, measure, row, scratch, table


def rounds() -> None:
    row("Devices", "Paced", "Median wall (s)", "Longest wall (s)", "Most above the model (s)")
    net, devices = Network(), []
    for count, pace in ((3, False), (3, True), (12, False)):
        devices += [net.device(f"d{index:02}") for index in range(len(devices), count)]
        out = net.run(f"cell.devices={count} rounds={6 if pace else 20} pace={pace}")
        wall_s, time_s = column(out, "wall_s"), column(out, "time_s")
        above_s = max(wall - modelled for wall, modelled in zip(wall_s, time_s, strict=True))
        row(count, pace, median(wall_s), max(wall_s), above_s if pace else "")
    for device in devices:
        device.kill()


def footprint() -> None:
    net = Network()
    device, (server, out) = net.device("d00"), net.server("cell.devices=1 rounds=200")
    resident_mb = {}
    while server.poll() is None:
        if (out / "rounds.csv").exists():
            resident_mb[len(table(out / "rounds.csv"))] = device.memory_info().rss / 1e6
        time.sleep(0.2)
    early = max(mb for done, mb in resident_mb.items() if done <= 20)
    idle_without = device.cpu_percent(15)
    server, _ = net.server("cell.devices=2")
    time.sleep(15)
    row(
        "Resident by round 20 (MB)",
        "By round 200 (MB)",
        "Idle CPU, no server (%)",
        "Idle CPU, connected (%)",
    )
    row(round(early), round(max(resident_mb.values())), idle_without, device.cpu_percent(15))
    server.kill()
    device.kill()


@contextmanager
def on_a_third_of_a_core(process: psutil.Popen) -> Iterator[None]:
    root = Path("/sys/fs/cgroup")
    is_v1 = (root / "cpu" / "cpu.cfs_quota_us").exists()
    (group := (root / "cpu" if is_v1 else root) / f"mecfl-{os.getpid()}").mkdir()
    try:
        limits = (
            {"cpu.cfs_period_us": 15000, "cpu.cfs_quota_us": 5000}
            if is_v1
            else {"cpu.max": "5000 15000"}
        )
        for name, value in (limits | {"cgroup.procs": process.pid}).items():
            (group / name).write_text(str(value))
        yield
    finally:
        process.kill()
        process.wait()
        group.rmdir()


def calibrated() -> None:
    """Both start from one profile, so the slow device has to find out that it is slow."""
    measure("mecfl", "calibrate", "model=cnn", f"out={(profile := scratch())}")
    net, settings = Network(), (f"profile={profile}", "budget_j=1000")
    fast = net.device("d00", *settings)
    job = "model=cnn train.lr=0.1 cell.samples=3000"

    row("Gamma", "Measured training and upload (s)")
    for gamma in (1, 0.5, 1, 0.5):
        out = net.run(
            f"{job} cell.devices=1 rounds=5 policy=fixed policy.delta=0 policy.gamma={gamma}"
        )
        row(gamma, median(float(r["measured_time_s"]) for r in table(out / "devices.csv")))

    with on_a_third_of_a_core(net.device("d01", *settings)):
        for policy in ("optimal", "paper"):
            out = net.run(f"{job} cell.devices=2 rounds=8 policy={policy}")
            deltas = [float(r["delta"]) for r in table(out / "devices.csv")]
            row(f"Round of `{policy}`", "Fast delta", "Slow delta", "Predicted (s)", "Wall (s)")
            for number, times_s in enumerate(
                zip(column(out, "time_s"), column(out, "wall_s"), strict=True)
            ):
                row(number + 1, *deltas[2 * number : 2 * number + 2], *times_s)
    fast.kill()


for part in (rounds, footprint, calibrated):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
