"""Whole runs side by side, on this machine's cores or on a Ray cluster."""

import io
import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from queue import SimpleQueue
from typing import Any

from ...common._errors import InputError, RunError
from .workers import Worker, python_path

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ended:
    """What a call elsewhere returned or raised, and what it would have shown on a terminal."""

    value: Any
    error: InputError | RunError | None
    output: str
    notes: list[str]

    def show_notes(self) -> None:
        for note in self.notes:
            _log.warning("%s", note)


Submit = Callable[..., Future[Ended]]  # takes a module's function, and its arguments


@contextmanager
def local_pool(size: int, module: str = __name__) -> Iterator[Submit]:
    """Every worker imports `module` at once, and not only when its first call needs it."""
    workers = [Worker(module) for _ in range(size)]
    idle, threads = SimpleQueue[Worker](), ThreadPoolExecutor(size, "pool")
    for worker in workers:
        idle.put(worker)

    def call(*arguments: Any) -> Ended:
        worker = idle.get()
        try:
            worker.send(_captured, *arguments)
            if (ended := worker.receive()) is None:
                raise RunError("a worker process died, perhaps for lack of memory")
            return ended
        finally:
            idle.put(worker)

    try:
        yield lambda *arguments: threads.submit(call, *arguments)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close(gently=True)


@contextmanager
def ray_pool(address: str) -> Iterator[Submit]:
    """Each run is a task for one core of a cluster that is already up."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise InputError(
            "a cluster needs Ray: in mecfl's clone, pip install -e '.[simulation]'"
        ) from None
    environment = {"env_vars": {"PYTHONPATH": python_path()}}
    try:
        ray.init(address, log_to_driver=False, configure_logging=False, runtime_env=environment)
    except (ConnectionError, ValueError) as error:
        raise InputError(
            f"runtime.ray_address={address}: cannot join that cluster ({error})"
        ) from None
    task = ray.remote(num_cpus=1)(_captured)
    threads = ThreadPoolExecutor(int(ray.cluster_resources().get("CPU", 1)), "pool")

    def call(*arguments: Any) -> Ended:
        try:
            return ray.get(task.remote(*arguments))
        except ray.exceptions.RayError as error:
            raise RunError(
                f"a run failed on the cluster: {str(error).strip().splitlines()[-1]}"
            ) from None

    try:
        yield lambda *arguments: threads.submit(call, *arguments)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        ray.shutdown()


def _captured(function: Callable[..., Any], *arguments: Any) -> Ended:
    value = error = None
    notes, logger = BufferingHandler(1000), logging.getLogger("mecfl")
    notes.setLevel(logging.WARNING)
    logger.addHandler(notes)
    try:
        with redirect_stdout(output := io.StringIO()):
            value = function(*arguments)
    except (InputError, RunError) as raised:
        error = raised
    except Exception as raised:  # a user's model can fail in any way
        error = RunError(f"{type(raised).__name__}: {raised}")
    finally:
        logger.removeHandler(notes)
    return Ended(value, error, output.getvalue(), [note.getMessage() for note in notes.buffer])
