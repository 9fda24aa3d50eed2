import sys

import pytest

pytest.register_assert_rewrite("harness")

from harness import Process, Result  # noqa: E402

from mecfl.testbed.cli import main  # noqa: E402


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("MECFL_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)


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
        code = main(args)
        out, err = capsys.readouterr()
        assert code == status, out + err
        return Result(folder, out, err)

    return call


@pytest.fixture
def spawn(tmp_path):
    """Starts a real process, and kills it at the end of the test."""
    started = []

    def start(line, *more, **options):
        started.append(Process([*line.split(), *map(str, more)], tmp_path, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
