"""Processes that call this one's functions, so that it can use every core.

They exchange pickles with their parent over private pipes, and end when those close. Unlike those
of `multiprocessing`, they do not import the user's main script.
"""

import _thread
import gc
import importlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from ...common._cores import cores
from ...common._settings.schema import Config

_DEVICES_EACH = 12  # with fewer, a process costs more than it gains
_MOST = 8
_SAVING_S = 5  # how long a worker whose parent is gone may take to save its run


class Worker:
    def __init__(self, module: str) -> None:
        """It imports `module` first, and `is_ready` says when it has."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": python_path()},
            start_new_session=True,  # Ctrl-C comes to the parent, which ends it
        )
        _widen(self._process.stdin, self._process.stdout)
        self.is_ready = False
        self._starting = threading.Thread(target=self._await_start, daemon=True)
        self._starting.start()

    def send(self, function: Callable[..., Any], *arguments: Any) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):
            self._process.stdin.write(pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL))
            self._process.stdin.flush()

    def receive(self) -> Any:
        """The function's result, or None if the worker has failed."""
        assert self._process.stdout
        self._starting.join()
        try:
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.is_ready = False
            return None

    def close(self, *, gently: bool = False) -> None:
        """With `gently`, a run that it is in the middle of is interrupted, and so saved."""
        assert self._process.stdin
        if not (gently and self.is_ready):
            self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()

    def _await_start(self) -> None:
        assert self._process.stdout
        self.is_ready = bool(self._process.stdout.read(1))


class DeviceWorkers:
    """Those that take a share of an emulation's devices. Several runs in turn can use the same."""

    def __init__(self) -> None:
        self._started: list[Worker] = []

    def for_run(self, config: Config) -> list[Worker]:
        runtime = config.runtime
        is_local = (config.model.target or "").startswith("__main__.")  # no worker can import it
        if runtime.name != "inprocess" or config.pace or is_local:
            return []
        worth_it = min(cores(), _MOST, config.cell.devices // _DEVICES_EACH)
        processes = runtime.workers or max(worth_it, 1)
        while len(self._started) < processes - 1:  # this process works too
            self._started.append(Worker("mecfl.testbed._runtimes.inprocess"))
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


def _work(module: str) -> None:
    answers, calls = os.fdopen(os.dup(1), "wb"), SimpleQueue[Any]()
    os.dup2(2, 1)  # a user's model may print
    # On Windows, loading a library such as SciPy hangs while a thread reads the standard input.
    questions = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    gc.set_threshold(100_000)
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def listen() -> None:
        """The input ends however the parent does, even by `kill -9`."""
        with suppress(Exception):
            while True:
                calls.put(pickle.load(questions))
        _thread.interrupt_main()
        calls.put(None)
        time.sleep(_SAVING_S)
        os._exit(1)

    importlib.import_module(module)
    threading.Thread(target=listen, daemon=True).start()
    try:
        answers.write(b"!")
        while True:
            answers.flush()
            function, arguments = calls.get()
            answers.write(pickle.dumps(function(*arguments), pickle.HIGHEST_PROTOCOL))
    finally:  # any error ends this process, which the parent notices
        os._exit(1)


if __name__ == "__main__":
    _work(sys.argv[1])
