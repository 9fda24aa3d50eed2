"""Real `mecfl` processes that start at once, as forks of one that has done the slow imports.

Run as a script, this file is that parent. It answers each line of JSON with one line.
"""

import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

SLOW_IMPORTS = ["mecfl.server.app", "mecfl.client.app", "mecfl.testbed._runtimes.network", "pandas"]


class Parent:
    def __init__(self):
        self._lock = threading.Lock()
        self._pipes = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        assert self._pipes.wait() == 0  # it has detached itself

    def ask(self, **request):
        with self._lock:
            print(json.dumps(request), file=self._pipes.stdin, flush=True)
            return json.loads(self._pipes.stdout.readline())

    def close(self):
        self._pipes.stdin.close()
        self._pipes.stdout.close()


class Fork:
    """It is handled like a `subprocess.Popen`."""

    def __init__(self, parent, args, env, log):
        self._parent = parent
        self.pid = parent.ask(args=args, env=env, log=str(log), folder=str(Path.cwd()))
        self.returncode = None

    def poll(self):
        if self.returncode is None:
            self.returncode = self._parent.ask(poll=self.pid)
        return self.returncode

    def wait(self, timeout=120):
        give_up = time.monotonic() + timeout
        while self.poll() is None:
            assert time.monotonic() < give_up, "the process does not end"
            time.sleep(0.01)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def serve():
    """Returns only in a fork, with the request that made it."""
    while line := sys.stdin.readline():
        request = json.loads(line)
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif (answer := os.fork()) == 0:
            return request
        print(json.dumps(answer), flush=True)
    os._exit(0)


def become_command(args, env, log, folder):
    from mecfl.testbed._cli import script

    output = os.open(log, os.O_WRONLY)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["mecfl", *args]
    script()


if __name__ == "__main__":
    gc.disable()
    for name in SLOW_IMPORTS:
        importlib.import_module(name)
    gc.freeze()
    gc.enable()
    if os.fork():  # some tests check that they have left no child behind
        os._exit(0)
    become_command(**serve())
