"""scripts/testbed.py. `make test-testbed` runs what it writes."""

import sys
from pathlib import Path

import pytest
import yaml
from harness import ROOT


@pytest.fixture
def choose(spawn):
    def run(line, *more, status=0):
        script = ROOT / "scripts/testbed.py"
        return spawn(
            "", script, "--out", "a.yml", *line.split(), *more, program=sys.executable
        ).ends(status)

    return run


def test_each_device_mounts_only_what_is_its_own_and_odd_names_stay_text(choose):
    (folder := Path("my $HOME: logs")).mkdir()
    names = ["a b.csv", "$(x).csv", "ü;.csv"]
    for name in (*names, ".DS_Store", "README.txt"):
        (folder / name).touch()
    choose("--devices PI5,pi4=2 --data", folder)
    services = yaml.safe_load(Path("a.yml").read_text())["services"]
    assert services["server"]["environment"]["MECFL_DEVICES"] == "pi4-1 pi4-2 pi5-1"
    assert services["laptop-1"] == {"profiles": ["unused"]}
    for device, name in zip(["pi5-1", "pi4-1", "pi4-2"], sorted(names), strict=True):
        key, out, state, data = services[device]["volumes"]
        assert (key, out) == (f"{device}:/invite:ro", f"./devices/{device}:/out")
        assert state == f"{device}-state:/state"
        assert data["source"] == str((folder / name).absolute()).replace("$", "$$")
        assert f"data.path={data['target']}" in services[device]["command"].split()
    choose("")
    assert not Path("a.yml").exists()


def test_the_default_devices_are_defined_as_the_script_would(choose):
    choose("--devices laptop,pi4=2,pi5")
    written, default = (
        yaml.safe_load(path.read_text()) for path in (Path("a.yml"), ROOT / "docker-compose.yml")
    )
    assert {*written["volumes"], "keys"} == set(default["volumes"])
    for name in set(default["services"]) - {"setup", "server"}:
        assert written["services"][name] == default["services"][name]
    assert (
        written["services"]["setup"]["environment"] == default["services"]["setup"]["environment"]
    )


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("--devices pi3", "with laptop, pi4, pi5"),
        ("--devices pi4=0", "KIND=COUNT"),
        ("--devices pi4=201", "at most 200"),
        ("--data nowhere", "no such folder"),
    ],
)
def test_a_wrong_choice_is_explained(choose, line, said):
    assert said in choose(line, status=2)


def test_a_users_own_override_file_is_left_alone(choose):
    Path("a.yml").write_text("services: {}")
    assert "file of your own" in choose("--devices pi4", status=2) + choose("", status=2)
    assert Path("a.yml").read_text() == "services: {}"
