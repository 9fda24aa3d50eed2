import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from harness import NETS, ROOT, read_csv, write_flowers, write_pets
from PIL import Image

OWN = "run experiment=own rounds=3 cell.devices=2"


def predict(mecfl, run, file):
    mecfl("predict", run.folder, file, "out=guesses.csv")
    return read_csv(Path("guesses.csv"))


def test_rows_get_the_runs_own_scaling_and_categories_and_keep_their_order(mecfl):
    write_pets("pets.csv", 300, seed=0)
    run = mecfl(OWN, "data.path=pets.csv")
    Path("new.csv").write_text("Mass;extra;COAT\n4,5;1;plain\n;2;Spotted\n\n5;3;tartan\nNA;;?\n")
    rows = predict(mecfl, run, "new.csv")
    assert [row["prediction"] for row in rows[:2]] == ["cat", "dog"]
    assert len(rows) == 4

    card = json.loads((run.folder / "model.json").read_text())
    x = (torch.tensor([1, 0, 0, 4.5]) - torch.tensor(card["mean"])) / torch.tensor(card["scale"])
    chances = (run.model["weight"] @ x + run.model["bias"]).softmax(0)
    assert rows[0]["confidence"] == pytest.approx(chances.max().item(), abs=1e-5)

    Path("new.csv").write_text("coat,mass\nplain,heavy\n")
    assert "column mass: 'heavy'" in mecfl("predict", run.folder, "new.csv", status=2).err
    Path("new.csv").write_text("coat,age\nplain,1\n")
    assert "lacks the column 'mass'" in mecfl("predict", run.folder, "new.csv", status=2).err
    assert (
        "holds no predictions"
        in mecfl("predict", run.folder, "new.csv", "out=pets.csv", status=2).err
    )


def test_a_table_without_a_header_may_come_with_its_label_or_without(mecfl):
    Path("a.csv").write_text("-1,0.5,9\n1,7.5,2\n" * 20)
    run = mecfl(OWN, "data.path=a.csv", "data.label=1")
    Path("one.csv").write_text("0.5,9\n")
    assert [row["prediction"] for row in predict(mecfl, run, "a.csv")] == [-1, 1] * 20
    assert [row["prediction"] for row in predict(mecfl, run, "one.csv")] == [-1]


def test_arrays_and_images_of_a_first_release_run(mecfl):
    shutil.copytree(ROOT / "tests/formats/1/run", "old")
    run = mecfl("report old")
    run.folder = Path("old")
    with np.load(ROOT / "common/_data/digits.npz") as digits:
        x, y = digits["x_test"], digits["y_test"]
    np.save("x.npy", x)
    guesses = [row["prediction"] for row in predict(mecfl, run, "x.npy")]
    assert np.mean(guesses == y) == run.summary["accuracy"]
    Path("new/inner").mkdir(parents=True)
    for index, name in enumerate(["=a.png", "inner/b.png"]):
        Image.fromarray(x[index]).save(f"new/{name}")
    rows = predict(mecfl, run, "new")
    assert [(r["file"], r["prediction"]) for r in rows] == [
        ("'=a.png", guesses[0]),
        ("inner/b.png", guesses[1]),
    ]
    assert len(predict(mecfl, run, "new/inner/b.png")) == 1
    Path("a.csv").write_text("a,b\n1,2\n")
    assert "needs images or an array" in mecfl("predict old a.csv", status=2).err


def test_token_ids_of_a_users_model(mecfl):
    Path("nets.py").write_text(NETS)
    y = np.arange(200) % 2
    np.savez("a.npz", x=np.arange(1200).reshape(200, 6) % 5 + 50 * y[:, None], y=y)
    run = mecfl(OWN, "data.path=a.npz", "model._target_=nets.Embedded")
    assert [row["prediction"] for row in predict(mecfl, run, "a.npz")] == y.tolist()
    np.save("far.npy", np.full((1, 6), 100))
    assert "cannot take the samples" in mecfl("predict", run.folder, "far.npy", status=2).err


def test_a_run_starts_from_an_earlier_runs_weights_and_scaling(mecfl):
    write_flowers("a.csv", 300, seed=0)
    write_flowers("b.csv", 200, seed=1, classes=("rose", "lily"), order=(2, 1, 0, 3))
    first = mecfl(OWN, "data.path=a.csv")
    line = f"{OWN} data.path=b.csv train.lr=1e-9 rounds=1"
    second = mecfl(line, f"train.init_from={first.folder}")
    torch.testing.assert_close(second.model, first.model)
    assert second.summary["accuracy"] > 0.95
    shutil.rmtree(first.folder)
    assert len(mecfl("run rounds=2", f"resume={second.folder}").rounds) == 2


def test_a_state_dict_gives_the_tensors_that_fit_and_frozen_ones_reach_every_process(mecfl):
    Path("nets.py").write_text(NETS)
    write_flowers("a.csv", 300, seed=0)
    body = {"module.1.weight": torch.ones(256, 3).cumsum(0).sin(), "module.3.bias": torch.ones(7)}
    torch.save({"epoch": 3, "state_dict": body}, "body.pt")
    line = f"{OWN} data.path=a.csv model._target_=nets.Frozen train.init_from="
    run = mecfl(line + "body.pt")
    assert "nothing that fits '1.bias', '3.weight', '3.bias'" in run.err
    assert torch.equal(run.model["1.weight"], body["module.1.weight"])
    run.assert_same_as(mecfl(line + "body.pt", "runtime.workers=2"))

    torch.save({"other": torch.ones(1)}, "other.pt")
    torch.save(torch.nn.Linear(1, 1), "whole.pt")
    for file, message in [("other.pt", "none of its tensors"), ("whole.pt", "not a state_dict")]:
        assert message in mecfl(line + file, status=2).err
