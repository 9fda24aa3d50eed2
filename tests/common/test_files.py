import shutil
import subprocess
from pathlib import Path

import pytest
from harness import ROOT

from mecfl.common import _files


def refuse(monkeypatch, is_open):
    """As Windows does while another program has the file open."""
    replace = Path.replace

    def windows(draft, path):
        if is_open(path):
            raise PermissionError(13, "Access is denied", str(path))
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", windows)
    monkeypatch.setattr(_files, "_RETRY_AFTER_S", (0, 0, 0))


def test_a_run_waits_for_files_that_are_open_for_a_moment(mecfl, monkeypatch):
    tries = iter(range(10**6))
    refuse(monkeypatch, lambda _: next(tries) % 3 < 2)
    assert mecfl("run rounds=2 cell.devices=2 report=true").summary["rounds"] == 2
    assert next(tries) > 20


def test_a_file_that_stays_open_is_left_whole(monkeypatch):
    (path := Path("kept")).write_bytes(b"old")
    refuse(monkeypatch, lambda _: True)
    with pytest.raises(PermissionError):
        _files.write_atomically(path, b"new")
    assert [file.read_bytes() for file in Path().iterdir()] == [b"old"]


@pytest.mark.skipif(not shutil.which("git"), reason="it needs git")
def test_a_checkout_on_windows_keeps_the_line_ends_of_scripts_and_stored_files():
    kept = ["scripts/compose-server", "Makefile", ".ci/run", "tests/formats/1/exposure.bin"]
    for name in [".gitattributes", *kept]:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, name)
    for command in ("init -q", "add .", "checkout-index -a --prefix=windows/"):
        subprocess.run(["git", "-c", "core.autocrlf=true", *command.split()], check=True)
    for name in kept:
        assert Path("windows", name).read_bytes() == (ROOT / name).read_bytes()
