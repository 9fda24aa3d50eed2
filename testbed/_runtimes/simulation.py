"""Flower's simulation runtime: a private SuperLink, `flwr run`, and Ray behind them."""

import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

from ...common._array import Array
from ...common._errors import RunError
from ...common._files import cache_home
from ...common._flower.bundle import pyproject
from ...common._lines import say
from ...common._settings.schema import Config
from ...server._records import console
from ...server._records.rows import read_rounds
from ...server._records.run_folder import LOG, RunFolder
from ...server._records.summary import read_summary
from .workers import python_path

_POLL_S = 0.1


class _EndedEarlyError(RunError):
    """Flower or Ray gave up, and not the run."""


def run_simulation(config: Config, folder: Path, export: Callable[[Array], bytes]) -> None:
    try:
        _simulate(config, folder, export)
    except RunError as error:
        if not isinstance(error.__cause__, _EndedEarlyError):
            raise
        # Ray gives its agents 15 s to start, which a busy machine can miss. Saved rounds stand.
        say("Flower's simulation ended early; trying once more")
        _simulate(config, folder, export)


def _simulate(config: Config, folder: Path, export: Callable[[Array], bytes]) -> None:
    with RunFolder(folder, "run") as before:  # a resumed run's summary now says "running" again
        shown = len(before.rounds)
    app = pyproject(config=config.model_dump_json(), folder=str(folder))
    on_gpu = config.cell.torch_device != "cpu"
    command, env = supervisor_command(app, config.cell.devices, config.runtime.ray_address, on_gpu)
    with (folder / LOG).open("ab") as log:
        supervisor = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=env,
            start_new_session=True,  # Ctrl-C comes to us, and we end the supervisor
        )
    try:
        try:
            summary = _follow(supervisor, folder, shown, config.rounds)
        finally:
            supervisor.communicate()  # the end of its input tells it to clean up
        if summary["stop_reason"] == "running":
            raise _EndedEarlyError(f"Flower's simulation ended early; {LOG} may say why")
    except (KeyboardInterrupt, RunError):
        with RunFolder(folder, "run", export):  # the ServerApp had no chance to say why it stopped
            raise
    if summary["error"]:
        raise RunError(f"{summary['error']} ({summary['rounds']} rounds are saved in {folder})")


def _follow(
    supervisor: subprocess.Popen[bytes], folder: Path, shown: int, rounds: int
) -> dict[str, Any]:
    """Show the rounds as the ServerApp saves them, until it or the supervisor ends."""
    say("Starting Flower's simulation on Ray")
    with console.progress(rounds) as show:
        while True:
            ended, summary = supervisor.poll() is not None, read_summary(folder)
            if summary["rounds"] > shown:
                saved = read_rounds(folder)
                for record in islice(saved, shown, summary["rounds"]):
                    show(record)
                shown = summary["rounds"]
            if ended or summary["stop_reason"] != "running":
                return summary
            time.sleep(_POLL_S)


def supervisor_command(
    app: str, devices: int, ray_address: str | None = None, on_gpu: bool = False
) -> tuple[list[str], dict[str, str]]:
    """The command that simulates `app`, and an environment in which it contacts nobody."""
    federation = f"num-supernodes={devices} client-resources-num-cpus=1"
    if on_gpu:  # Ray hides the GPU from a worker that asks for none
        federation += " client-resources-num-gpus=0.125"
    # Ray's socket paths may have about 100 characters, which a user's TMPDIR can exceed.
    work = Path(tempfile.mkdtemp(prefix="mecfl-", dir="/tmp" if os.name == "posix" else None))
    (work / "app").mkdir()
    (work / "app" / "pyproject.toml").write_text(app, encoding="utf-8")
    (work / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata addresses
    command = [
        sys.executable,
        "-P",
        "-m",
        "mecfl.testbed._runtimes.supervisor",
        federation,
        str(work),
    ]
    return command, os.environ | {
        "HOME": str(work),
        "FLWR_HOME": str(work / "flwr"),
        "RAY_TMPDIR": str(work),
        "RAY_ADDRESS": ray_address or "local",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1" if ray_address else "0",  # 0 keeps Ray on loopback
        "RAY_USAGE_STATS_ENABLED": "0",
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.2",
        "NO_PROXY": "*",
        "no_proxy": "*",
        # What the private HOME, or an environment that is not activated, would hide.
        "MECFL_HOME": str(cache_home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "PYTHONPATH": python_path(),
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
    }
