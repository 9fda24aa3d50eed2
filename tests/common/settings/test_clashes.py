import shutil
from pathlib import Path

from mecfl.common._settings import clashes
from mecfl.common._settings.keys import CONF


def write_own_cell(name):
    Path("mine/cell").mkdir(parents=True, exist_ok=True)
    Path(f"mine/cell/{name}.yaml").write_text("devices: 2\n")


def test_a_users_file_wins_over_a_name_that_came_later(mecfl, monkeypatch):
    monkeypatch.setitem(clashes._FIRST_RELEASE, "cell", "demo paper")
    write_own_cell("listed")
    run = mecfl("plan --config-dir mine cell=listed rounds=1")
    assert run.column("device") == ["d00", "d01"]
    assert run.err.count("listed.yaml is used in place of the built-in cell/listed.yaml") == 1


def test_a_clash_with_a_first_name_is_reported_once_and_changes_nothing(mecfl):
    write_own_cell("listed")
    sweep = mecfl("plan -m --config-dir mine cell=listed rounds=1 seed=1,2")
    assert sweep.err.count("listed.yaml is not used, because the built-in") == 1
    run = mecfl("plan --config-dir mine cell=listed rounds=1")
    assert run.column("device") == ["laptop", "phone", "sensor"]


def test_files_that_are_not_chosen_or_are_plain_copies_get_no_note(mecfl):
    shutil.copytree(CONF, "mine")
    write_own_cell("listed")
    assert mecfl("plan --config-dir mine rounds=1").err == ""
