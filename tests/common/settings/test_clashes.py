import shutil
from pathlib import Path

import pytest

from mecfl.common._settings.keys import CONF


def write_own_cell(name):
    Path("mine/cell").mkdir(parents=True, exist_ok=True)
    Path(f"mine/cell/{name}.yaml").write_text("devices: 2\n")


@pytest.mark.parametrize("choice", ["experiment=own", "experiment=benchmark", "+method=fedavg"])
def test_a_users_file_wins_over_a_name_that_came_later(mecfl, choice):
    name = choice.lstrip("+").replace("=", "/") + ".yaml"
    Path("mine", name).parent.mkdir(parents=True)
    Path("mine", name).write_text("# @package _global_\ncell:\n  devices: 2\n")
    run = mecfl("plan --config-dir mine rounds=1", choice)
    assert run.column("device") == ["d00", "d01"]
    assert run.err.count(f"is used in place of the built-in {name}") == 1


@pytest.mark.slow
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
