"""`make test-testbed`: runs the Compose testbed twice, on any Docker engine, and checks it."""

import csv
import json
import os
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parent.parent
DEVICES = ["laptop", "phone", "pi", "sensor"]


def compose(*args, settings=""):
    env = os.environ | {"MECFL_ARGS": settings, "MECFL_PAGE_PORT": "19094"}
    command = ["docker", "compose", "--project-name", "mecfl-check", *args]
    done = subprocess.run(command, cwd=ROOT, env=env, text=True, capture_output=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def check_up(folder, policy):
    log = compose("up", "--no-color", settings=f"out=runs/{folder.name} rounds=4 policy={policy}")
    print(*(line for line in log.splitlines() if "accuracy" in line), sep="\n")
    assert log.count("accuracy") == 4, log
    exits = compose("ps", "--all", "--format", "{{.Service}}={{.State}},{{.ExitCode}}").split()
    assert sorted(exits) == sorted(f"{name}=exited,0" for name in [*DEVICES, "server", "setup"]), (
        log
    )

    assert json.loads((folder / "summary.json").read_text())["accuracy"] > 0.85
    assert all(float(row["wall_s"]) >= float(row["time_s"]) for row in table(folder / "rounds.csv"))
    rows = table(folder / "devices.csv")
    assert [(row["device"], row["status"]) for row in rows] == [
        (name, "ok") for name in DEVICES
    ] * 4
    assert len({row["budget_j"] for row in rows}) == 4
    assert all(path.stat().st_mode & 0o004 for path in folder.iterdir()), "results must be readable"
    assert folder.stat().st_mode & 0o002, "results must be deletable"


def check_isolation():
    script = "id -u; grep -rl 'PRIVATE KEY' /invite /state /work; grep '^name' /invite/device.join"
    seen = compose("run", "--rm", "--no-deps", "-T", "--entrypoint", "sh", "pi", "-c", script)
    assert seen.splitlines() == ["1000", "/invite/device.join", 'name = "pi"'], seen


folders = {
    policy: ROOT / "runs" / f"check-{os.getpid()}-{policy}" for policy in ("paper", "optimal")
}
try:
    compose("build")
    for policy, folder in folders.items():
        check_up(folder, policy)
    check_isolation()
    print("The testbed works.")
finally:
    compose("down", "--volumes")
    for folder in filter(Path.exists, folders.values()):
        shutil.rmtree(folder)
