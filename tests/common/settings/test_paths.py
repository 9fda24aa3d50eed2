from types import SimpleNamespace

import pytest

from mecfl.common._settings.compose import as_override, compose, sweep

ABSOLUTE = [
    r"\\nas\data",
    "C:\\data\\",
    r"C:\Program Files (x86)\x",
    r"D:\(old)\ a\=b\[1]\it's",
    "\\\\nas\\my data (2)\\",
]


@pytest.mark.parametrize("path", ABSOLUTE)
def test_a_windows_path_arrives_as_it_was_typed(path):
    for line in (f"data.root={path}", as_override("data.root", path)):
        assert compose([line])["data"]["root"] == path


def test_windows_paths_can_be_swept():
    jobs = sweep([f"data.root={','.join(ABSOLUTE)}"])
    assert [compose(job)["data"]["root"] for job in jobs] == ABSOLUTE


def test_a_backslash_in_a_relative_path_escapes_only_off_windows(monkeypatch):
    line = r"data.root=data\(1)\ x"
    monkeypatch.setattr("mecfl.common._settings.compose.os", SimpleNamespace(name="nt"))
    assert compose([line])["data"]["root"] == r"data\(1)\ x"
    monkeypatch.setattr("mecfl.common._settings.compose.os", SimpleNamespace(name="posix"))
    assert compose([r"data.root=my\ data\,2"])["data"]["root"] == "my data,2"
