"""What the tests share: run folders as data, real processes, and hand-made cells."""

import csv
import json
import os
import re
import shutil
import socket
import subprocess
import sysconfig
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import torch
from forks import Fork

from mecfl.common._cost.cell import Cell
from mecfl.common._cost.charge import charge
from mecfl.common._cost.work import decide
from mecfl.server._scheduling.checks import checked_terms
from mecfl.server.policies import History

ROOT = Path(__file__).parent.parent
SCRIPTS = sysconfig.get_path("scripts")


def read_csv(path):
    def parse(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    with path.open(encoding="utf-8", newline="") as file:
        return [{key: parse(text) for key, text in row.items()} for row in csv.DictReader(file)]


@dataclass
class Result:
    folder: Path
    out: str = ""
    err: str = ""

    @property
    def rounds(self):
        return read_csv(self.folder / "rounds.csv")

    @property
    def devices(self):
        return read_csv(self.folder / "devices.csv")

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def model(self):
        return torch.load(self.folder / "model.pt", weights_only=True)

    def column(self, key, **where):
        return [row[key] for row in self.devices if where.items() <= row.items()]

    def assert_same_as(self, other):
        """The same records and the same model, wall times aside."""
        assert self.devices == other.devices
        assert [r | {"wall_s": 0} for r in self.rounds] == [r | {"wall_s": 0} for r in other.rounds]
        torch.testing.assert_close(self.model, other.model, rtol=0, atol=0)


def until(condition, seconds=120, explain=lambda: ""):
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, f"timed out\n{explain()}"
        time.sleep(0.02)
    return value


def alive(processes):
    """Their names. A process may end while it is being asked."""
    names = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                names.append(process.name())
    return names


def free_ports(count):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


class Logged:
    """A process whose output goes to the file `log`."""

    @property
    def output(self):
        return self.log.read_text()

    def says(self, text, times=1):
        def heard_or_ended():
            return self.poll() is not None or self.output.count(text) >= times

        until(heard_or_ended, explain=lambda: self.output)
        assert self.output.count(text) >= times, self.output

    def ends(self, status=0):
        until(lambda: self.poll() is not None, explain=lambda: self.output)
        assert self.returncode == status, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


class Process(Logged, subprocess.Popen):
    def __init__(self, args, folder, program="mecfl", env=None, **options):
        self.log = new_log(folder)
        with self.log.open("wb") as log:
            env = environment(env)
            super().__init__([program, *args], stdout=log, stderr=log, env=env, **options)


class ForkedProcess(Logged, Fork):
    def __init__(self, parent, args, folder, env=None):
        self.log = new_log(folder)
        super().__init__(parent, args, environment(env), self.log)


def new_log(folder):
    handle, name = tempfile.mkstemp(".log", dir=folder)
    os.close(handle)
    return Path(name)


def environment(own):
    return os.environ | {"PATH": SCRIPTS + os.pathsep + os.environ["PATH"]} | (own or {})


def make_cell(devices, **given):
    """A cell with the paper's constants, but for those given."""
    columns = {
        "samples": 1200,
        "held": 0,
        "rate_bps": 8e7,
        "cpu_hz": 1.3e9,
        "min_hz": 0.0,
        "budget_j": 50.0,
        "tx_power_w": 0.2,
        "cycles_per_sample": 785 * 6000.0,
        "capacitance": 1e-26,
    }
    scalars = {"sample_bytes": 785, "model_bytes": 31400, "edge_s_per_sample": 785 * 6000 / 16e9}
    scalars |= {key: given.pop(key) for key in list(given) if key in scalars}
    columns |= {"max_offload": given.get("samples", 1200)} | given
    arrays = {key: np.broadcast_to(value, devices) for key, value in columns.items()}
    names = np.array([f"d{index:02}" for index in range(devices)], dtype=object)
    return Cell(names=names, **arrays, **scalars)


def play_round(policy, cell, delta=np.nan):
    """The devices that get a share, their terms, their own answers, and what those cost."""
    history = History(0, 1, np.broadcast_to(delta, len(cell)), np.full(len(cell), 0.5))
    terms = checked_terms(policy, cell, history, edge_keeps=True)
    has_band = (terms.upload_share > 0) | (not policy.devices_train)
    cell, terms = cell.select(has_band), terms.select(has_band)
    work = decide(cell, terms)
    return cell, terms, work, charge(cell, terms, work)


def write_flowers(path, count, seed, classes=("rose", "iris", "lily"), order=(0, 1, 2, 3)):
    """A table whose columns have very different sizes, and whose classes are easy to tell apart."""
    draw = np.random.default_rng(seed)
    centres = {"rose": (0, 0, 4), "iris": (4, 0, 0), "lily": (0, 4, 0)}
    rows = [("Height mm", "mass", "Tiny", "Kind")]
    for index in range(count):
        kind = classes[index % len(classes)]
        a, b, c = draw.normal(centres[kind])
        rows.append((f"{50_000 + 1000 * a:.1f}", f"{b:.4f}", f"{c / 1e4:.8f}", kind))
    Path(path).write_text("".join(",".join(row[i] for i in order) + "\n" for row in rows))


def copy_example(name):
    shutil.copytree(ROOT / "examples" / name, ".", dirs_exist_ok=True)


def write_documented_files(page):
    """The page's code blocks that start with their file's name, as a reader would copy them."""
    blocks = re.findall(
        r"```\w+\n(# (\S+\.(?:py|yaml))\n.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL
    )
    for text, name in blocks:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def write_pets(path, count, seed):
    """A table with a name, a date, a category and gaps. The category decides the class."""
    draw = np.random.default_rng(seed)
    rows = ["name,seen,coat,mass,kind"]
    for index in range(count):
        coat = ["spotted", "plain", "striped"][index % 3]
        mass = "NA" if index % 10 == 0 else f"{draw.normal(5):.2f}"
        kind = "dog" if coat == "spotted" else "cat"
        rows.append(f"pet {seed}-{index},2026-03-{1 + index % 28:02},{coat},{mass},{kind}")
    Path(path).write_text("\n".join(rows) + "\n")


NETS = """
import types
import torch
from torch import nn

class Recurrent(nn.Module):
    def __init__(self, num_classes):
        super().__init__()
        self.cell, self.head = nn.GRU(3, 8, batch_first=True), nn.Linear(8, num_classes)

    def forward(self, x):
        return self.head(self.cell(x)[0][:, -1])

def Temporal(num_classes):
    return nn.Sequential(nn.Conv1d(3, 4, 3), nn.Flatten(), nn.LazyLinear(num_classes))

def Planar(num_classes):
    return nn.Sequential(nn.Conv2d(1, 4, 3), nn.Flatten(), nn.LazyLinear(num_classes))

def Embedded(num_classes):
    return nn.Sequential(nn.EmbeddingBag(100, 8), nn.Linear(8, num_classes))

class Casting(nn.EmbeddingBag):
    def __init__(self, num_classes):
        super().__init__(100, num_classes)

    def forward(self, x):
        return super().forward(x.long())

def Frozen(in_features, num_classes):
    body = nn.Linear(in_features, 256).requires_grad_(False)
    return nn.Sequential(nn.Flatten(), body, nn.ReLU(), nn.Linear(256, num_classes))

def Tied(in_features, num_classes):
    twice = nn.Linear(in_features, in_features)
    return nn.Sequential(twice, nn.Tanh(), twice, nn.Linear(in_features, num_classes))

class Odd(nn.Linear):
    def __init__(self, in_features, num_classes, gives):
        super().__init__(in_features, 1 if "score" in gives else num_classes)
        self.gives = gives
        self.register_buffer("mask", torch.full((3, 3), -torch.inf).triu(1))
        self.register_buffer("count", torch.tensor(20_000_001))
        self.register_buffer("expanded", torch.arange(4).expand(2, 4))

    def forward(self, x):
        s = super().forward(x)
        forms = {"tuple": (s, x), "dict": {"logits": s}, "score": s, "flat_score": s[:, 0]}
        return forms.get(self.gives, types.SimpleNamespace(logits=s))

class Counting(nn.Linear):
    def __init__(self, in_features, num_classes):
        super().__init__(in_features, num_classes)
        self.steps = 0

    def forward(self, x):
        self.steps += self.training
        return super().forward(x) / (1 + self.steps / 10)
"""

# A combination with state in every part.
STATEFUL = (
    "selection=oort selection.count=2 compression=top_k aggregation=adam aggregation.ema=0.5 "
    "train.steps=3 cell.battery_j=[20,90]"
)
