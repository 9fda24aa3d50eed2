import gc
import os
import sys
from collections import Counter
from pathlib import Path

import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # before any test imports ONNX Runtime
# With a test on every core, the threads of NumPy and SciPy only wait for each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
pytest.register_assert_rewrite("harness", "browsing")

from forks import Parent  # noqa: E402
from harness import ForkedProcess, Process, Result, free_ports  # noqa: E402
from hydra_cache import keep_built_in_settings  # noqa: E402

from mecfl.testbed._cli import main  # noqa: E402


def pytest_collection_modifyitems(items):
    """Marks the tests that start processes, and all but the first case of one that runs commands.

    It also marks all but the first two seeds of any test.
    """
    cases = Counter()
    for item in items:
        cases[test := item.nodeid.partition("[")[0]] += 1
        starts_processes = "spawn" in item.fixturenames or "browser" in item.fixturenames
        repeats_commands = "mecfl" in item.fixturenames and cases[test] > 1
        repeats_seeds = "seed" in item.fixturenames and cases[test] > 2
        if starts_processes or repeats_commands or repeats_seeds:
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def shared_costs():
    gc.set_threshold(100_000)  # as the installed command does
    with pytest.MonkeyPatch.context() as patch:
        keep_built_in_settings(patch)
        yield


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("MECFL_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    known = set(sys.modules)
    yield
    if torch := sys.modules.get("torch"):  # a real device in this process may have taken more
        torch.set_num_threads(1)
    for name in set(sys.modules) - known:  # the next test may write a module of the same name
        if str(tmp_path) in str(getattr(sys.modules[name], "__dict__", {}).get("__file__")):
            del sys.modules[name]


@pytest.fixture
def mecfl(tmp_path, capsys):
    """Runs a command line in this process, and checks its exit status."""
    count = iter(range(10**6))

    def call(line, *more, status=0):
        args = [*line.split(), *map(str, more)]
        named = [a.partition("=")[2] for a in args if a.startswith(("out=", "resume="))]
        folder = tmp_path / (named[0] if named else f"run{next(count)}")
        if not named and args[0] in ("run", "plan", "server", "reproduce"):
            args.append(f"out={folder}")
        if args[0] == "run" and not any(a.startswith(("report=", "resume=")) for a in args):
            args.append("report=false")
        if args[0] == "compare" and not any(a.startswith("report=") for a in args):
            args.append("report=false")
        code = main(args)
        out, err = capsys.readouterr()
        assert code in (status if isinstance(status, tuple) else [status]), out + err
        return Result(folder, out, err)

    return call


@pytest.fixture(scope="module")
def browser():
    from browsing import chromium

    with chromium() as started:
        yield started


@pytest.fixture(scope="session")
def fork_parent():
    yield (parent := Parent())
    parent.close()


@pytest.fixture
def spawn(tmp_path, request):
    """Starts a real process, and kills it at the end of the test.

    With `forked`, a `mecfl` command saves the seconds of its imports. One that needs options of
    `Popen`, or variables that Python reads at its start, gets a new interpreter anyway.
    """
    started = []

    def start(line, *more, forked=False, env=None, **options):
        args = [*line.split(), *map(str, more)]
        if forked and not options and not any(key.startswith("PYTHON") for key in env or {}):
            parent = request.getfixturevalue("fork_parent")
            started.append(ForkedProcess(parent, args, tmp_path, env))
        else:
            started.append(Process(args, tmp_path, env=env, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def net(mecfl, spawn):
    """A server and its devices as real processes on loopback."""

    class Network:
        port, offload_port = free_ports(2)
        run = Result(Path("served").absolute())

        def invite(self, *names, host="127.0.0.1"):
            for name in names:
                mecfl(f"invite {name} host={host} server.port={self.port}")

        def server(self, line, *more):
            ports = f"server.host=127.0.0.1 server.port={self.port}"
            ports += f" server.offload_port={self.offload_port} server.page_port=null"
            return spawn(
                f"server {ports} {line} report=false",
                *more,
                *["out=served"] * ("resume=" not in line),
                forked=True,
            )

        def device(self, name, line="once=true", **options):
            if not Path(f"{name}.join").exists():
                self.invite(name)
            env = {"MECFL_HOME": str(Path(f"home-{name}").absolute())} | options.pop("env", {})
            return spawn(f"device join={name}.join {line}", forked=True, env=env, **options)

    return Network()


@pytest.fixture
def arrived(monkeypatch):
    """The records of each upload that reaches an edge in this process."""
    from mecfl.server._edge import intake

    uploads, read_samples = [], intake.read_samples

    def keeping(*args):
        uploads.append(read_samples(*args))
        return uploads[-1]

    monkeypatch.setattr(intake, "read_samples", keeping)
    return uploads
