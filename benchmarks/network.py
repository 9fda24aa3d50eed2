"""On loopback: python benchmarks/network.py [rounds] [distant] [footprint] [calibrated] [short]
[predicted]

All devices share this machine's cores, so each is calibrated on one thread.
`calibrated` limits a device to a third of a core with a cgroup, which needs Linux and root.
`short` fails if a calibrated device's modelled joules stray from its profile in short rounds.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from statistics import median

import psutil
from measuring import Network, column, measure, row, scratch, table
from relay import Relay

CORES = os.cpu_count() or 1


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


def distant() -> None:
    """Rounds of three devices, through a relay with no delay and with 50 ms there and back."""
    jobs = ("policy=paper", "policy=fedavg", "method=hybrid")
    round_s = {}
    for trip_s in (0, 0.05):
        net = Network()
        with Relay(net.port, trip_s) as fleet, Relay(net.offload_port, trip_s) as side:
            devices = [net.device(f"d{n:02}", ports=(fleet.port, side.port)) for n in range(3)]
            for job in jobs:
                out = net.run(f"cell.devices=3 rounds=40 {job}")
                round_s[job, trip_s] = median(column(out, "wall_s"))
            for device in devices:
                device.kill()
    row("Job", "No delay (s)", "50 ms (s)", "Round trips")
    for job in jobs:
        near_s, far_s = round_s[job, 0], round_s[job, 0.05]
        row(job, near_s, far_s, (far_s - near_s) / 0.05)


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
    measure("mecfl", "calibrate", "model=cnn", "threads=1", f"out={(profile := scratch())}")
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


@contextmanager
def other_work(processes: int) -> Iterator[None]:
    spinners = [subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(processes)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def short() -> None:
    """Two calibrated devices do 200 rounds of a few milliseconds, also beside busy processes.

    Only the joules of training are judged, since those of sending rightly fall as a device learns
    that loopback is fast.
    """
    row("Model", "Job", "Busy processes", "Lowest train_j / the profile's", "Highest")
    ratios = []
    for model in ("logistic", "mlp"):
        path, net = scratch(), Network()
        settings = f"model={model} meter=none seconds=1 threads=1"
        measure("mecfl", "calibrate", *settings.split(), f"out={path}")
        devices = [net.device(name, f"profile={path}", "budget_j=20") for name in ("d00", "d01")]
        for job, busy in product(("method=fedadam", "policy=fixed cell.samples=300"), (0, CORES)):
            with other_work(busy):
                out = net.run(f"{job} model={model} cell.devices=2 rounds=200")
            records = table(out / "devices.csv")
            if faults := {r["status"] for r in records} - {"ok"}:
                sys.exit(f"{job}: some rounds ended as {', '.join(faults)}")
            first = {r["device"]: sample_j(r) for r in reversed(records)}  # from the profile alone
            found = [sample_j(r) / first[r["device"]] for r in records]
            row(model, f"`{job}`", busy, min(found), max(found))
            ratios += found
        for device in devices:
            device.kill()
    if not 1 / 1.5 <= min(ratios) <= max(ratios) <= 1.5:
        sys.exit("the modelled joules of training are not within 1.5 times of the profile's")


def sample_j(record: dict[str, str]) -> float:
    return float(record["train_j"]) / int(record["processed"])


def predicted() -> None:
    """Two calibrated devices, one on a third of a core, and 50 ms there and back."""
    measure("mecfl", "calibrate", "threads=1", f"out={(profile := scratch())}")
    jobs = {
        "Short, logistic": "method=fedadam rounds=60",
        "Short, 64 hidden units": "method=fedadam model=mlp model.hidden=64 rounds=60",
        "Long, the CNN": "policy=fedavg model=cnn train.lr=0.1 cell.samples=1500 rounds=10",
        "Long, offloading": "policy=optimal model=cnn train.lr=0.1 cell.samples=1500 rounds=10",
    }
    net, settings = Network(), (f"profile={profile}", "budget_j=1000")
    row("Rounds", "Median wall (s)", "Median error of the prediction")
    with Relay(net.port, 0.05) as fleet, Relay(net.offload_port, 0.05) as side:
        fast, slow = (
            net.device(n, *settings, ports=(fleet.port, side.port)) for n in ("d00", "d01")
        )
        time.sleep(10)  # so that torch is not imported on a third of a core
        with on_a_third_of_a_core(slow):
            for name, job in jobs.items():
                out = net.run(f"cell.devices=2 {job}")
                wall_s, time_s = column(out, "wall_s"), column(out, "time_s")
                errors = [abs(t / wall - 1) for t, wall in zip(time_s, wall_s, strict=True)]
                row(name, median(wall_s), f"{median(errors):.1%}")
        fast.kill()


for part in (rounds, distant, footprint, calibrated, short, predicted):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
