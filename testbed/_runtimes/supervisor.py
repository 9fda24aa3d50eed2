"""The parent of a simulation's processes. It ends them all when its standard input ends.

Its input ends whenever the command does, even after `kill -9`. Usage: supervisor FEDERATION FOLDER
"""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_POLL_S = 0.05


def main(federation: str, work: Path) -> None:
    if sys.platform == "linux":  # orphans stay our descendants, where we can find them
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    released = threading.Event()

    def await_release() -> None:
        os.read(0, 1)
        released.set()

    threading.Thread(target=await_release, daemon=True).start()
    try:
        _simulate(federation, work, released)
    finally:
        _end_descendants()
        shutil.rmtree(work, ignore_errors=True)


def _simulate(federation: str, work: Path, released: threading.Event) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (work / "flwr").mkdir()
    (work / "flwr" / "config.toml").write_text(
        '[superlink]\ndefault = "mecfl"\n'
        f'[superlink.mecfl]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    )

    def start(*command: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, cwd=work)

    options = "--insecure --simulation --disable-runtime-dependency-installation --host 127.0.0.1"
    superlink = start("flower-superlink", *options.split(), "--port", str(port))
    run = None
    flwr_run = ("flwr", "run", "app", "mecfl", "--stream", "--federation-config", federation)
    while not released.wait(_POLL_S) and superlink.poll() is None:
        if run is None and _is_listening(port):
            run = start(*flwr_run)
        elif run and run.poll() is not None:
            return


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _end_descendants() -> None:
    """Kill at once: the run folder is safe at any moment, and Ray takes seconds to say goodbye."""
    until = time.perf_counter() + 10
    while (
        descendants := psutil.Process().children(recursive=True)
    ) and time.perf_counter() < until:
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(descendants, timeout=0.2)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
