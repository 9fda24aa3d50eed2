import pytest
from harness import ROOT


def row(said, name):
    (line,) = (line for line in said.splitlines() if line.startswith(f"  {name} "))
    return line.split()[1:]


def test_a_batch_and_an_upload_by_hand(mecfl):
    said = mecfl("hardware").out
    batch_s = 0.004 + 32 * 4 * 7840 / 4.8e10 + 34_900 / 1.04e8 + 12 / 5e4
    seconds, _, above_idle_j, whole_j = row(said, "pi4")
    assert [float(seconds), float(above_idle_j), float(whole_j)] == pytest.approx(
        [batch_s, 2.4 * batch_s, 4.4 * batch_s], rel=0.005
    )
    bits = 8 * 31_400
    assert list(map(float, row(said, "lte"))) == pytest.approx(
        [bits / 33.7e6, 0.022, 0.58 * bits / 33.7e6 + 77e-9 * bits, 1.8], rel=0.005
    )
    assert "Fernandez-Marques" in said


def test_it_takes_the_settings_of_a_run(mecfl):
    job = "model=mlp model.hidden=8 method=fedadam_quantized train.batch_size=16 cell.devices=1"
    said = mecfl("hardware sources=false", *job.split()).out
    (upload_bytes,) = mecfl("run rounds=1", *job.split()).column("upload_bytes")
    assert f"An upload of {upload_bytes:,.0f} bytes" in said
    assert f"matrix {16 * 2 * (2 * 784 * 8 + 3 * 80):,}," in said
    assert "Fernandez-Marques" not in said


def test_wrong_files_and_names_are_refused(mecfl):
    old = ROOT / "tests/formats/1/profile.json"
    assert "run `mecfl calibrate` on" in mecfl("hardware", f"profiles={old}", status=2).err
    assert "links=4g: must be one of" in mecfl("hardware links=[4g]", status=2).err
