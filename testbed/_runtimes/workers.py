"""Processes that take a share of an emulation's devices, so that it uses every core.

They exchange pickles with their parent over private pipes, and end when those close.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...common._settings.schema import Config
from .cores import cores

_DEVICES_EACH = 12  # with fewer, a process costs more than it gains
_MOST = 8


class Worker:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": python_path()},
            start_new_session=True,  # Ctrl-C comes to the parent, which ends it
        )
        _widen(self._process.stdin, self._process.stdout)
        self.is_ready = False  # no round waits for its imports
        threading.Thread(target=self._await_start, daemon=True).start()

    def send(self, calls: list[tuple[Any, Any]]) -> None:
        """Have it call the ClientApp with each message and context. `receive` gives the results."""
        assert self._process.stdin
        with suppress(OSError, ValueError):
            self._process.stdin.write(pickle.dumps(calls, pickle.HIGHEST_PROTOCOL))
            self._process.stdin.flush()

    def receive(self) -> list[tuple[Any, Any]] | None:
        """Each reply and context, or None if the worker has failed."""
        assert self._process.stdout
        try:
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.is_ready = False
            return None

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()

    def _await_start(self) -> None:
        assert self._process.stdout
        self.is_ready = bool(self._process.stdout.read(1))


class Workers:
    """Shared by the runs of a sweep, so that each imports torch once."""

    def __init__(self) -> None:
        self._started: list[Worker] = []

    def for_run(self, config: Config) -> list[Worker]:
        runtime = config.runtime
        if runtime.name != "inprocess" or config.pace:
            return []
        worth_it = min(cores(), _MOST, config.cell.devices // _DEVICES_EACH)
        processes = runtime.workers or max(worth_it, 1)
        while len(self._started) < processes - 1:  # this process works too
            self._started.append(Worker())
        return self._started[: processes - 1]

    def close(self) -> None:
        for worker in self._started:
            worker.close()


def _widen(*pipes: Any) -> None:
    """With Linux's default of 64 KiB, the two processes would take turns many times for a model."""
    if sys.platform == "linux":
        import fcntl

        for pipe in pipes:
            with suppress(OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)


def python_path() -> str:
    """For a child that must import what this process can, such as the user's model."""
    return os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)


def _work() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a user's model may print
    gc.set_threshold(100_000)
    from ...client.app import app

    answers.write(b"!")
    while True:  # any error ends this process, and the parent meets it again with a better message
        answers.flush()
        calls = pickle.load(sys.stdin.buffer)
        results = [(app(message, context), context) for message, context in calls]
        answers.write(pickle.dumps(results, pickle.HIGHEST_PROTOCOL))


if __name__ == "__main__":
    _work()
