import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from harness import ROOT, Result, free_ports

SOURCES = [
    "__init__.py",
    "__main__.py",
    "pyproject.toml",
    "README.md",
    "LICENSE",
    "py.typed",
    "client",
    "common",
    "conf",
    "server",
    "testbed",
]


def test_the_wheel_runs_beside_a_users_own_flower_files(spawn, tmp_path):
    Path("source").mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(
            ROOT / name, Path("source", name)
        )
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, "./source"], check=True)
    (wheel,) = Path().glob("*.whl")
    packed = {name.removeprefix("mecfl/") for name in zipfile.ZipFile(wheel).namelist()}
    files = (path for name in SOURCES[6:] for path in (ROOT / name).rglob("*.*"))
    assert {str(path.relative_to(ROOT)) for path in files if path.suffix != ".pyc"} <= packed
    subprocess.run([*pip, "install", *offline, "--target", "site", wheel], check=True)

    Path("conf").mkdir()
    for name in ("client.py", "server.py", "conf/mecfl.yaml"):
        Path(name).write_text("raise SystemExit('the wrong file')")
    installed = {
        "program": str(tmp_path / "site/bin/mecfl"),
        "env": {"PYTHONPATH": str(tmp_path / "site")},
    }
    where = spawn(
        "-P -c", "import mecfl; print(mecfl.__file__)", **installed | {"program": sys.executable}
    )
    assert where.ends().startswith(str(tmp_path / "site"))

    job, (port, offload_port) = "cell.devices=1 rounds=2", free_ports(2)
    spawn(f"invite d00 host=127.0.0.1 server.port={port}", **installed).ends()
    ports = f"server.host=127.0.0.1 server.port={port} server.offload_port={offload_port}"
    for process in [
        spawn(f"run {job} out=a", **installed),
        spawn(f"run {job} out=b runtime=simulation report=false", **installed),
        spawn(f"server {job} out=c {ports} report=false deadline.grace_s=100", **installed),
        spawn("device join=d00.join once=true", **installed),
    ]:
        process.ends()
    assert Path("a/report.html").exists()
    for other in "bc":
        Result(Path(other)).assert_same_as(Result(Path("a")))
