from pathlib import Path

import pytest
from harness import ROOT

from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import flat

LEARNING = ("train", "aggregation", "selection", "policy", "compression", "offload")
METHODS = sorted(file.stem for file in (ROOT / "conf" / "method").glob("*.yaml"))


@pytest.mark.parametrize("method", METHODS)
def test_every_preset_learns_on_the_demo_as_it_is(mecfl, method):
    assert mecfl(f"run method={method} report=false").summary["accuracy"] > 0.8


@pytest.mark.parametrize("method", METHODS)
def test_no_experiment_changes_how_a_preset_learns_unless_the_preset_may_tune_it(method):
    """All presets but `paper` name their loss, and no method tunes that."""
    experiments = [file.stem for file in (ROOT / "conf" / "experiment").glob("*.yaml")]
    first, *others = (compose([f"method={method}", f"experiment={one}"]) for one in experiments)
    changed = {
        f"{group}.{key}"
        for one in others
        for group in LEARNING
        for key, _ in set(flat(one[group])) ^ set(flat(first[group]))
    }
    on_hardware = {"compression.name", "edge.batch_size"}  # the preset itself chooses these
    assert others and changed <= {*first["search"], "train.loss", *on_hardware}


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


@pytest.mark.parametrize("method", METHODS)
def test_a_preset_leaves_a_users_own_compression_as_it_is(method):
    (folder := Path("conf/compression")).mkdir(parents=True)
    (folder / "mine.yaml").write_text("{name: quantize, bits: 8, download_bits: 7}")
    settings = compose([f"method={method}", "compression=mine"], config_dir=Path("conf"))
    assert settings["compression"] == {"name": "quantize", "bits": 8, "download_bits": 7}
