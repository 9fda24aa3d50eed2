from pathlib import Path

import pytest
from harness import ROOT

METHODS = sorted(file.stem for file in (ROOT / "conf" / "method").glob("*.yaml"))


@pytest.mark.parametrize("method", METHODS)
def test_every_preset_learns_on_the_demo_as_it_is(mecfl, method):
    assert mecfl(f"run method={method} report=false").summary["accuracy"] > 0.8


@pytest.mark.parametrize(
    ("group", "top"),
    [
        ("experiment", "# Mine.\n\n# @package _global_\n"),
        ("experiment", "---\n# @package _global_\n"),
        ("method", ""),
    ],
)
def test_a_users_preset_sets_the_top_level_however_it_begins(mecfl, group, top):
    (folder := Path("conf", group)).mkdir(parents=True)
    (folder / "mine.yaml").write_text(f"{top}defaults:\n  - override /policy: fedavg\nrounds: 1\n")
    assert len(mecfl(f"plan --config-dir conf {group}=mine report=false").rounds) == 1
