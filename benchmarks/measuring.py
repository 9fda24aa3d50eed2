"""What the benchmarks share: whole processes, timed and weighed, in a scratch folder."""

import atexit
import csv
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import psutil

SCRATCH = Path(tempfile.mkdtemp(prefix="bench-"))
atexit.register(shutil.rmtree, SCRATCH, ignore_errors=True)
os.environ["MECFL_HOME"] = str(SCRATCH / "home")
os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
_numbers = count()


@dataclass
class Measured:
    seconds: float
    peak_mb: float  # proportional set size of the whole process tree, so shared pages count once
    output: str


def scratch() -> Path:
    return SCRATCH / str(next(_numbers))


def measure(*command: object, env: dict[str, str] | None = None, weigh: bool = False) -> Measured:
    log, peak, started = scratch(), 0, time.monotonic()
    with log.open("w") as file:
        process = psutil.Popen(
            list(map(str, command)), stdin=subprocess.PIPE, stdout=file, stderr=file, env=env
        )
    while True:
        with suppress(psutil.TimeoutExpired):
            status = process.wait(2 if weigh else None)
            break
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
    if status:
        sys.exit(f"{command} failed:\n{log.read_text()[-3000:]}")
    return Measured(time.monotonic() - started, peak / 1e6, log.read_text())


def table(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def column(folder: Path, name: str) -> list[float]:
    return [float(row[name]) for row in table(folder / "rounds.csv")]


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


class Network:
    """A server and devices as processes on loopback. All are killed when the benchmark ends."""

    def __init__(self) -> None:
        probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
        self.port, self.offload_port = (probe.getsockname()[1] for probe in probes)
        for probe in probes:
            probe.close()

    def device(
        self, name: str, *settings: str, ports: tuple[int, int] | None = None
    ) -> psutil.Popen:
        """`ports` are those at which it reaches the server, if they are mapped."""
        port, offload_port = ports or (self.port, self.offload_port)
        if not (join := SCRATCH / f"{name}-{port}.join").exists():
            where = f"host=127.0.0.1 server.port={port} server.offload_port={offload_port}"
            measure("mecfl", "invite", name, *where.split(), f"out={join}")
        home = {"MECFL_HOME": str(join.with_suffix(""))}
        return _start(["mecfl", "device", f"join={join}", *settings], os.environ | home)

    def server(self, settings: str) -> tuple[psutil.Popen, Path]:
        ports = f"server.port={self.port} server.offload_port={self.offload_port}"
        line = f"mecfl server server.host=127.0.0.1 {ports} server.page_port=null report=false"
        command = [*f"{line} stop.epsilon=null {settings}".split(), f"out={(out := scratch())}"]
        return _start(command, None), out

    def run(self, settings: str) -> Path:
        server, out = self.server(settings)
        if server.wait():
            sys.exit(f"the server failed: {(out / 'summary.json').read_text()}")
        return out


def _start(command: list[str], env: dict[str, str] | None) -> psutil.Popen:
    process = psutil.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    atexit.register(lambda: process.poll() is None and process.kill())
    return process
