"""A model trains as in a plain loop, or is refused by name. A picture loses nothing in silence."""

import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

NETS = """
import torch
from torch import nn

class Complex(nn.Linear):
    def __init__(self):
        super().__init__(24, 3, dtype=torch.cfloat)
    def forward(self, x):
        return super().forward(x.flatten(1).cfloat()).abs()

class Peak(nn.Linear):
    def __init__(self):
        super().__init__(24, 3)
        self.register_buffer("peak", torch.zeros(()))
    def forward(self, x):
        self.peak.copy_(torch.maximum(self.peak, x.max()))
        return super().forward(x.flatten(1))

class Lstm(nn.Module):
    def __init__(self, batch_first):
        super().__init__()
        self.rnn, self.head = nn.LSTM(3, 4, batch_first=batch_first), nn.Linear(4, 3)
    def forward(self, x):
        return self.head(self.rnn(x)[0].mean(1))

def Normed():
    return nn.Sequential(nn.Flatten(), nn.BatchNorm1d(24), nn.Dropout(), nn.Linear(24, 3))

class Brain(nn.Linear):
    def __init__(self):
        super().__init__(24, 3, dtype=torch.bfloat16)
    def forward(self, x):
        return super().forward(x.flatten(1).bfloat16())

def Volume():
    return nn.Sequential(nn.Conv3d(1, 2, 3), nn.Flatten(), nn.LazyLinear(3))
"""
OWN = "run experiment=own method=fedavg train.lr=0.1 cell.devices=2"


@pytest.fixture
def run(mecfl):
    def with_model(name, shape=(8, 3), status=0):
        Path("nets.py").write_text(NETS)
        np.savez("x.npz", x=np.random.default_rng(0).normal(size=(60, *shape)), y=np.arange(60) % 3)
        return mecfl(f"{OWN} rounds=1 data.path=x.npz model._target_=nets.{name}", status=status)

    return with_model


@pytest.mark.parametrize(
    ("name", "cause"), [("Complex", "is complex"), ("Peak", "'peak' would be")]
)
def test_a_model_that_would_train_otherwise_is_refused(run, name, cause):
    assert cause in run(name, status=2).err


@pytest.mark.parametrize(
    ("name", "mixes"),
    [
        ("Lstm +model.batch_first=false", True),
        ("Lstm +model.batch_first=true", False),
        ("Normed", False),
    ],
)
def test_an_answer_that_depends_on_the_rest_of_its_batch_is_named(run, name, mixes):
    assert ("depends on the other samples of its batch" in run(name).err) == mixes


def test_a_volume_gets_a_channel(run):
    assert "of the shape (1, 6, 6, 6)" in run("Volume", (6, 6, 6)).out


def test_a_model_in_bfloat16_is_not_exported_and_the_fix_is_named(run, mecfl):
    assert "float32 layers" in mecfl("export", run("Brain").folder, status=2).err


def save(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if pixels.ndim < 3 or pixels.itemsize == 1:
        return Image.fromarray(pixels).save(path)

    def chunk(body):  # Pillow cannot write 16 bits for each colour
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    parts = b"IHDR" + struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0), b"IDAT" + rows, b"IEND"
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts)))


def pictures(place, ground, mark):
    for side, name in enumerate(["left", "right"]):
        for number in range(15):
            pixels = np.tile(ground, (8, 8, 1))
            pixels[:, 4 * side : 4 * side + 4] = mark
            save(f"pictures/{place.format(name)}/{number}.png", pixels.squeeze())
    return f"{OWN} rounds=3 data.path=pictures data.image_size=8"


@pytest.mark.parametrize(
    ("ground", "mark"), [(np.uint16([30_000]), 30_150), (np.uint8([0, 0, 0, 0]), 255)]
)
def test_a_faint_or_white_mark_is_learnt(mecfl, ground, mark):
    assert mecfl(pictures("{}", ground, mark)).summary["accuracy"] == 1


def test_lost_depth_of_colour_is_named(mecfl):
    assert "of that depth are lost" in mecfl(pictures("{}", np.uint16([320] * 3), 440)).err


def test_class_folders_further_down_are_named(mecfl):
    pictures("shop/images/{}", np.uint8([0]), 200)
    assert "deeper, into 'left', 'right'" in mecfl(pictures("web/{}", np.uint8([9]), 200)).err


def test_a_test_folder_without_classes_is_passed_over(mecfl):
    pictures("val/images", np.uint8([0]), 200)
    run = mecfl(pictures("train/{}/images", np.uint8([0]), 200))
    assert "a test set is held out instead" in run.err and run.summary["accuracy"] == 1


def test_a_pickle_is_no_cell_file(mecfl):
    Path("cell").write_bytes(pickle.dumps({n: {"speed": 50.0 + n} for n in range(12)}))
    assert "no table" in mecfl("plan cell.file=cell", status=2).err
