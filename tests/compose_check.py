"""`make test-testbed`: runs the Compose testbed on any Docker engine, and checks it.

It runs the default devices four times, with new containers for the last, and then eight devices
that have their own files.
"""

import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parent.parent
HERE = Path(tempfile.mkdtemp(prefix="mecfl-check-"))  # its runs and devices leave the user's alone
FILES = ["-f", ROOT / "docker-compose.yml"]


def compose(*args, folder=HERE, server="", devices=""):
    env = {"MECFL_ARGS": server, "MECFL_DEVICE_ARGS": devices, "MECFL_PAGE_PORT": "19094"}
    project = ["--project-name", "mecfl-check", "--project-directory", folder, *FILES]
    done = subprocess.run(
        ["docker", "compose", *project, *args],
        env=os.environ | env, text=True, capture_output=True, timeout=1800,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def last_live_state():
    """As an open page gets it: the last event before the server closes the stream."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(600):
        with suppress(OSError), opener.open("http://127.0.0.1:19094/events", timeout=60) as events:
            sent = [json.loads(line[5:]) for line in events if line.startswith(b"data:")]
            return sent[-1]
        time.sleep(0.5)
    raise AssertionError("the live page never answered")


def check_up(run, names, server="", devices=""):
    """Gives the run's summary."""
    with ThreadPoolExecutor(1) as reader:
        watched = reader.submit(last_live_state)
        log = compose("up", "--no-color", server=f"out=runs/{run} {server}", devices=devices)
    last = watched.result()
    assert (last["state"], last["isLast"]) == ("finished", True), last
    assert all(text in last["status"] for text in (f"runs/{run}/report.html", *names)), last
    print(
        *(line for line in log.splitlines() if "Done after" in line or "Model:" in line), sep="\n"
    )
    exits = compose("ps", "--all", "--format", "{{.Service}}={{.State}},{{.ExitCode}}").split()
    assert set(exits) == {f"{name}=exited,0" for name in [*names, "server", "setup"]}, log

    folder = HERE / "runs" / run
    rounds, rows = table(folder / "rounds.csv"), table(folder / "devices.csv")
    assert all(float(row["wall_s"]) >= 0.99 * float(row["time_s"]) for row in rounds), "not paced"
    assert [(row["device"], row["status"]) for row in rows] == [(n, "ok") for n in names] * len(
        rounds
    )
    kinds = {row["device"]: row["hardware"] for row in table(folder / "members.csv")[:-1]}
    assert kinds == {name: name.partition("-")[0] for name in names}
    for own in (HERE / "devices" / name for name in names):
        receipt = table(own / "receipts.csv")[-1]
        assert (receipt["outcome"], int(receipt["rounds"])) == ("finished", len(rounds))
        assert (own / "model.pt").exists() and (receipt["accuracy"] or receipt["r2"])
    for results in (folder, own):
        files = (path for path in results.iterdir() if not path.name.startswith("."))
        assert all(path.stat().st_mode & 0o004 for path in files), "results must be readable"
        assert results.stat().st_mode & 0o002, "results must be deletable"
    return json.loads((folder / "summary.json").read_text())


def check_isolation(name, data):
    script = (
        "grep -rl 'PRIVATE KEY' /invite /state /work /out; grep '^name' /invite/*; ls /data /work"
    )
    line = ["run", "--rm", "--no-deps", "-T", "--user", "root", "--entrypoint", "sh", name, "-c"]
    seen = compose(*line, f"{script} 2>/dev/null | grep -v :$; true").split()
    assert seen == ["/invite/device.join", "name", "=", f'"{name}"', *data], seen


def check_records_outlast_down(names):
    """New containers go on from what the earlier ones had exposed, and had spent of privacy."""

    def receipts():
        return [table(HERE / "devices" / name / "receipts.csv")[-1] for name in names]

    before = receipts()
    compose("down")
    shutil.rmtree(HERE / "devices")  # so that only /state can remember
    summary = check_up("again", names, "method=dp_fedavg rounds=2")
    assert summary["earlier_exposure"] > 0, summary
    for old, new in zip(before, receipts(), strict=True):
        assert float(new["exposure"]) == float(old["exposure"]) > 0, (old, new)
        spent = max(float(old["total_epsilon"]), float(new["epsilon"]))
        assert float(new["total_epsilon"]) > spent > 0, (old, new)
    print("The devices' records outlast `docker compose down`.")


def eight_with_files():
    sys.path.append(str(ROOT / "examples/forecast"))
    from make_logs import write_log

    (logs := HERE / "my logs").mkdir()
    for number in range(8):
        write_log(logs / f"house {number}.csv", seed=number)
    chosen = ["--devices", "pi4=5,pi5=2,laptop", "--data", logs, "--out", HERE / "eight.yml"]
    subprocess.run([sys.executable, ROOT / "scripts/testbed.py", *chosen], check=True)
    FILES.extend(["-f", HERE / "eight.yml"])
    return ["laptop-1", *(f"pi4-{n}" for n in range(1, 6)), "pi5-1", "pi5-2"]


try:
    compose("build", folder=ROOT)
    default = ["laptop-1", "pi4-1", "pi4-2", "pi5-1"]
    assert check_up("default", default)["accuracy"] > 0.85
    (HERE / "runs/script.csv").write_text("round,name,budget_j\n3,pi5-1,7\n")
    scripted = "policy=paper rounds=4 cell.script=runs/script.csv"
    assert check_up("paper", default, scripted)["accuracy"] > 0.8
    budgets = [row["budget_j"] for row in table(HERE / "runs/paper/devices.csv")[3::4]]
    assert budgets[1] != "7.0" == budgets[2] == budgets[3], budgets
    check_up("private", default, "method=dp_fedavg rounds=2")
    check_isolation("pi4-1", [])
    check_records_outlast_down(default)
    compose("down")

    forecast = "data.label=inside data.window=6 data.stride=1 data.horizon=6 rounds=30"
    summary = check_up("own", eight_with_files(), forecast, "offload.max_exposure=0.05")
    assert summary["r2"] > 0.8 and 0 < summary["exposure"] <= 0.05, summary
    check_isolation("pi4-2", ["house_1.csv"])
    print("The testbed works.")
finally:
    compose("down", "--volumes", "--remove-orphans")
    shutil.rmtree(HERE, ignore_errors=True)
