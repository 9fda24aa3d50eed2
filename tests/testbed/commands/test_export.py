"""The exported file runs where there is neither torch nor mecfl, and gives predict's answers."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
from harness import NETS, ROOT
from sensor_logs import OWN, greenhouse, save

pytestmark = pytest.mark.slow

ALONE = """
import json, sys
sys.modules.update(dict.fromkeys(["torch", "mecfl", "onnx", "pandas"]))
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
raw = dict(np.load("raw.npz"))
if about["columns"]:
    inputs = {"x": np.stack([raw[name] for name in about["columns"]], -1)}
    code = lambda name, all_: np.vectorize(lambda v: all_.index(v) if v in all_ else -1)(raw[name])
    inputs["categories"] = np.stack([code(*item) for item in about["categories"].items()], -1)
else:
    inputs = {"x": raw["x"].astype(np.float32)}
answers = session.run(None, inputs)[0]
print(json.dumps([[about["classes"][i] for i in answers.argmax(1)], answers.max(1).tolist()]))
"""


def assert_same_answers(mecfl, run, file):
    mecfl(f"predict {run.folder} {file} out=p.csv")
    mecfl(f"export {run.folder} out=model.onnx")
    assert str(ROOT).encode() not in Path("model.onnx").read_bytes()
    assert [one.version for one in onnx.load("model.onnx").opset_import if not one.domain] == [18]
    names, chances = json.loads(subprocess.check_output([sys.executable, "-c", ALONE]))
    guesses = pd.read_csv("p.csv", dtype={"prediction": str})
    assert chances == pytest.approx(guesses.confidence, abs=1e-4)
    assert names == guesses.prediction.tolist()


@pytest.mark.parametrize(("model", "window"), [("mlp", None), ("conv1d", 5)])
def test_a_table_with_gaps_codes_bad_readings_and_large_values(mecfl, model, window):
    table = greenhouse(600).assign(light=lambda t: t.light + 1.7e9)
    table.loc[::20, "heat"], table.loc[::31, "light"], table.loc[7::40, "heat"] = -9999, -1, np.nan
    save(table, "a.csv")
    line = f"{OWN} data.path=a.csv data.missing=[-1] model={model} data.window={window or 'null'}"
    run = mecfl(line, "rounds=2")
    new = save(table[:100].assign(bed=np.resize(["back", "front", "side"], 100)), "b.csv")
    columns = {name: np.array(values.tolist()) for name, values in new.items()}
    np.savez("raw.npz", **{n: v.reshape(-1, window) if window else v for n, v in columns.items()})
    assert_same_answers(mecfl, run, "b.csv")


@pytest.mark.parametrize(
    ("model", "shape", "dtype"),
    [
        ("model=cnn", (9, 7, 3), np.uint8),
        ("model=torchvision model.arch=squeezenet1_1 train.lr=0.01", (32, 32), np.uint8),
        ("model._target_=nets.Temporal", (12, 3), np.float32),
    ],
)
def test_arrays_come_in_the_files_own_shape(mecfl, model, shape, dtype):
    Path("nets.py").write_text(NETS)
    x = np.random.default_rng(0).integers(256, size=(40, *shape)).astype(dtype)
    np.savez("raw.npz", x=x, y=np.arange(40) % 2)
    assert_same_answers(mecfl, mecfl(f"{OWN} data.path=raw.npz {model} rounds=1"), "raw.npz")


def test_a_model_that_onnx_does_not_repeat_is_not_written(mecfl):
    Path("noisy.py").write_text(
        "import torch\nclass Net(torch.nn.Linear):\n"
        "    def __init__(self): super().__init__(4, 3)\n"
        "    def forward(self, x): return super().forward(x) + torch.randn(x.shape[0], 3)\n"
    )
    save(greenhouse(100), "a.csv")
    run = mecfl(f"{OWN} data.path=a.csv model._target_=noisy.Net rounds=1")
    assert "other answers" in mecfl(f"export {run.folder} out=m.onnx", status=1).err
    assert not Path("m.onnx").exists()
    assert (
        "must be a name that ends in .onnx" in mecfl(f"export {run.folder} out=a.csv", status=2).err
    )
