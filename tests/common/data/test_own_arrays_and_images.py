from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from harness import NETS
from PIL import Image

OWN = "run experiment=own rounds=3 cell.devices=2"
Y = np.arange(400) % 2


@pytest.fixture(autouse=True)
def inputs():
    draw = np.random.default_rng(0)
    windows = draw.normal(size=(400, 16, 3)) * [300, 0.01, 5] + [101_000, 0, 20]
    windows[:, :, 1] += 0.03 * Y[:, None]
    np.savez("windows.npz", x=np.float32(windows), y=Y)
    np.savez("turned.npz", x=np.float32(windows).transpose(0, 2, 1), y=Y)
    np.savez("square.npz", x=draw.normal(size=(400, 12, 12)) + Y[:, None, None], y=Y)
    np.savez("tokens.npz", x=draw.integers(50, size=(400, 12)) + 50 * Y[:, None], y=Y)
    np.savez("plain.npz", x=np.float32(draw.normal(size=(400, 4)) + 3 * Y[:, None]), y=Y)
    Path("nets.py").write_text(NETS)


def write_pictures(folder, count, white=255, kind=np.uint8, suffix="png"):
    for label, half in (("up", slice(4)), ("down", slice(4, None))):
        Path(folder, label).mkdir(parents=True)
        for index in range(count):
            pixels = np.random.default_rng(index).uniform(0, 0.2, (8, 8))
            pixels[half] += 0.25
            Image.fromarray((pixels * white).astype(kind)).save(
                f"{folder}/{label}/{index}.{suffix}"
            )


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("windows.npz", "Channels: axis 2, whose 3"),
        ("turned.npz", "Channels: axis 1, whose 3"),
        ("square.npz", "Channels: no axis"),
        ("square.npz data.channel_axis=-1", "Channels: axis 2, whose 12"),
        ("square.npz model._target_=nets.Planar", "Channels: no axis"),
        ("windows.npz model._target_=nets.Recurrent", "floats, in samples of the shape (16, 3)"),
        ("windows.npz model._target_=nets.Temporal", "floats, in samples of the shape (3, 16)"),
        ("tokens.npz model._target_=nets.Embedded train.lr=1", "unscaled integers"),
        ("tokens.npz model._target_=nets.Casting train.lr=3", "unscaled integers"),
    ],
)
def test_sequences_and_tokens_reach_the_model_as_it_needs_them(mecfl, line, said):
    run = mecfl(f"{OWN} data.path={line}")
    assert said in run.out
    assert run.summary["accuracy"] > 0.95


def test_one_scale_for_unlike_sensors_can_still_be_asked_for(mecfl):
    assert mecfl(OWN, "data.path=windows.npz", "data.channel_axis=none").summary["accuracy"] < 0.7


@pytest.mark.parametrize("gives", ["tuple", "dict", "object", "score", "flat_score"])
def test_any_usual_output_trains_and_buffers_stay_exact(mecfl, gives):
    run = mecfl(f"{OWN} data.path=plain.npz model._target_=nets.Odd +model.gives={gives}")
    assert run.summary["accuracy"] > 0.95
    assert run.model["count"] == 20_000_001
    assert torch.equal(run.model["mask"], torch.full((3, 3), -torch.inf).triu(1))
    assert run.model["expanded"].tolist() == [[0, 1, 2, 3]] * 2
    assert len(mecfl("run rounds=4", f"resume={run.folder}").rounds) == 4


@pytest.mark.parametrize(("net", "weights"), [("Frozen", 256 * 2 + 2), ("Tied", 20 + 10)])
def test_only_what_training_changes_is_charged_and_a_tied_tensor_once(mecfl, net, weights):
    line = f"{OWN} data.path=plain.npz model._target_=nets.{net} stop.epsilon=null"
    run = mecfl(line)
    config = yaml.safe_load((run.folder / "config.yaml").read_text())
    assert config["cost"]["model_bytes"] == 4 * weights
    mecfl("run rounds=4", f"resume={run.folder}").assert_same_as(mecfl(line, "rounds=4"))


def test_a_model_that_counts_its_steps_starts_afresh_on_each_device(mecfl):
    line = f"{OWN} data.path=plain.npz model._target_=nets.Counting"
    first = mecfl(line, "rounds=1")
    mecfl("run rounds=3", f"resume={first.folder}").assert_same_as(mecfl(line))


def test_a_validation_set_is_the_test_set_and_other_arrays_are_named(mecfl):
    x = np.load("plain.npz")["x"]
    np.savez("a.npz", X_train=x[:300], y_train=Y[:300], X_val=x[300:], y_val=Y[300:], ids=Y)
    run = mecfl(OWN, "data.path=a.npz")
    assert (run.summary["train_samples"], run.summary["test_samples"]) == (300, 100)
    assert run.err.count("not used: 'ids'") == 1


@pytest.mark.parametrize(
    ("train", "test"),
    [("Training", "Testing"), ("seg_train/seg_train", "seg_test"), ("TRAIN", "val")],
)
def test_a_split_of_images_is_found_under_any_usual_spelling(mecfl, train, test):
    write_pictures(f"a/{train}", 12)
    write_pictures(f"a/{test}", 4)
    summary = mecfl(OWN, "data.path=a", "data.image_size=8").summary
    assert (list(summary["recall"]), summary["train_samples"]) == (["down", "up"], 24)


def test_a_test_folder_without_classes_gives_way_to_a_held_out_set(mecfl):
    write_pictures("a/train", 15)
    Path("a/test").mkdir()
    Image.new("L", (8, 8)).save("a/test/0.png")
    run = mecfl(OWN, "data.path=a")
    assert "has no class folders" in run.err
    assert run.summary["test_samples"] == 6


@pytest.mark.parametrize(
    "depth", [(1, np.float32, "tiff"), (5000, np.float32, "tiff"), (255, np.uint16, "png")]
)
def test_images_that_bytes_would_lose_are_read_at_full_depth(mecfl, depth):
    write_pictures("a", 20, *depth)
    assert mecfl(OWN, "data.path=a", "data.image_size=8").summary["accuracy"] == 1


def test_one_bad_image_is_left_out_by_name_and_many_are_an_error(mecfl):
    write_pictures("a", 20, suffix="jpg")
    for index in range(5):
        (path := Path(f"a/up/{index}.jpg")).write_bytes(path.read_bytes()[:200])
        if index == 0:
            for _ in range(2):  # also from the cache
                assert "left out: 'up/0.jpg'" in mecfl(OWN, "data.path=a").err
    assert "too many images cannot be read" in mecfl(OWN, "data.path=a", status=2).err
