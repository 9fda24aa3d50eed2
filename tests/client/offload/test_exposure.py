import hashlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from mecfl.client._data import as_stored
from mecfl.client._offload.exposure import WindowCap, choose, max_offload
from mecfl.client._offload.fingerprints import fingerprints
from mecfl.client._offload.record import DiskRecord
from mecfl.common._data.align import aligned
from mecfl.common._data.dataset import Dataset
from mecfl.common._data.load import training_set
from mecfl.common._data.logs.windows import samples_of
from mecfl.common._data.spec import Spec, Window
from mecfl.common._errors import InputError
from mecfl.common._settings.learning import DataConfig


def test_the_lowest_cap_holds_in_whole_samples():
    assert [max_offload(100, 0.29), max_offload(10, 0.29, 0.5), max_offload(7, None)] == [29, 2, 7]
    assert max_offload(10, 0.29999999) == 2


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_no_series_of_rounds_passes_the_cap(seed, reuse):
    draw = np.random.default_rng(seed)
    samples = draw.integers(2, 60)
    cap = draw.integers(1, samples)  # neither none nor all, where no choice could pass it
    exposed = np.zeros(samples, dtype=bool)
    longest = []
    exposed[draw.permutation(samples)[: cap // 2]] = True  # in an earlier run
    for round_ in range(1, 15):
        count = draw.integers(cap + 1)
        chosen = choose(exposed, count, cap, seed, "pi", round_, reuse).tolist()
        exposed[chosen] = True
        assert len(set(chosen)) == count
        assert exposed.sum() <= cap
        if reuse:
            assert chosen[: len(longest)] == longest[:count]
            longest = max(longest, chosen, key=len)


def table(rows, columns=("a", "b")):
    x = np.array(rows, dtype=np.float32)
    return Dataset(x, np.zeros(len(x), dtype=np.uint16), ("c",), columns, np.arange(len(x)))


def record_of(data):
    return DiskRecord(Path("record"), fingerprints(data))


def test_the_record_follows_samples_through_edits_of_their_file():
    with record_of(table([[1, 2], [3, 4], [1, 2]])).edit() as exposed:
        exposed[0] = True
    with record_of(table([[9, 9], [4, 3], [2, 1], [2, 1]], ("B", "a"))).edit() as exposed:
        assert exposed.tolist() == [False, False, True, False]


def test_a_damaged_record_stops_the_device():
    Path("record").write_bytes(b"mecfl exposure 1\nabc")
    with (
        pytest.raises(InputError, match="damaged"),
        record_of(table([[1, 2]])).edit(),
    ):
        pass


@pytest.mark.parametrize("own", [("b", "a"), None])
@pytest.mark.parametrize("theirs", [("a", "b"), ("b", "a"), ("b", "a", "a"), None])
def test_no_server_can_make_exposed_samples_look_new(own, theirs):
    data = table([[1, 2], [3, 4]], own)
    with record_of(data).edit() as exposed:
        exposed[0] = True
    spec = Spec(
        shape=(2,),
        dtype="float32",
        classes=("c",),
        columns=theirs,
        mean=(0,),
        scale=(1,),
        shift=(7,),
    )
    with record_of(aligned(data, spec, "mine", "theirs")).edit() as exposed:
        assert exposed.tolist() == [True, False]


def has_left(path, mark=(), **settings):
    data = as_stored(DataConfig(name="auto", path=path, **settings))
    with record_of(data).edit() as exposed:
        exposed[list(mark)] = True
        return np.flatnonzero(exposed).tolist()


def write_first_release_record(sample):
    digest = hashlib.blake2b(sample.tobytes(), digest_size=8).digest()
    Path("record").write_bytes(b"mecfl exposure 1\n" + digest[::-1])


@pytest.mark.parametrize(
    ("text", "as_it_was_read"),
    [
        ("b,a,label\n1,2,x\n0.1,4,y\n", [4, 0.1]),
        ("stamp,label\n1600000000,x\n1700000001,y\n", [1700000001]),
        ("a,town,day,gappy,label\n1,Ur,2026-01-01,,x\n2,Ur,2026-01-02,5,y\n", [2]),  # data.ignore
        ("9,2.5,1\n3,4,0\n7,5,1\n6,8,0\n", [4, 3]),  # the first row was taken for a header
    ],
)
def test_a_row_that_left_under_the_first_release_still_has(text, as_it_was_read):
    Path("a.csv").write_text(text)
    write_first_release_record(np.float32(as_it_was_read))
    assert has_left("a.csv") == [1]


def test_arrays_and_deep_images_that_left_under_the_first_release_still_have():
    x = np.arange(36).reshape(3, 4, 3) * 1e7 + 0.1
    np.savez("a.npz", x=x, y=[0, 1, 0])
    write_first_release_record(np.float32(x[2]))
    assert has_left("a.npz") == [2]

    Path("images/a").mkdir(parents=True)
    for name, value in enumerate([300, 600]):
        Image.fromarray(np.full((2, 2), value, np.uint16)).save(f"images/a/{name}.png")
    write_first_release_record(np.full((3, 32, 32), 600 >> 8, np.uint8))
    assert has_left("images") == [1]


def test_rows_that_differ_only_in_text_or_in_a_unix_time_are_told_apart_in_any_order():
    rows = ["1,red,1700000000,x", "1,blue,1700000000,x", "1,red,1700000001,x", "1,,1700000000,x"]
    for chosen in range(4):
        Path("record").unlink(missing_ok=True)
        Path("record.witness").unlink(missing_ok=True)
        Path("a.csv").write_text("\n".join(["a,colour,stamp,label", *rows]))
        has_left("a.csv", mark=[chosen])
        Path("a.csv").write_text("\n".join(["a;Colour;stamp;label", *rows[::-1]]).replace(",", ";"))
        assert has_left("a.csv") == [3 - chosen]


def test_a_sample_has_still_left_after_a_change_in_how_it_is_read():
    Path("a.csv").write_text("name,a,label\n" + "".join(f"p{i},{i},x\n" for i in range(9)))
    has_left("a.csv", mark=[2, 5])
    assert has_left("a.csv", ignore=["name"]) == [2, 5]

    Path("images/a").mkdir(parents=True)
    for name, value in enumerate([300, 600, 900, 5000]):  # the last is too bright for full depth
        Image.fromarray(np.full((2, 2), value, np.uint16)).save(f"images/a/{name}.png")
        if name == 2:
            has_left("images", mark=[1])
    assert has_left("images") == [1]


@pytest.mark.parametrize("seed", range(12))
def test_no_series_of_runs_with_other_windows_passes_the_cap_on_rows(seed):
    draw = np.random.default_rng(seed)
    Path("a.csv").write_text("y\n" + "".join(f"{row}\n" for row in range(600)))
    share, record, arrived = draw.uniform(0.05, 0.6), np.zeros(600, dtype=bool), set()
    for run in range(4):
        window, stride, horizon = draw.integers(1, 9, 3).tolist()
        config = DataConfig(
            name="auto",
            path="a.csv",
            task="regression",
            window=window,
            stride=stride,
            horizon=horizon,
        )
        rows = training_set(config, hold_out=run % 2 == 1)
        windows = samples_of(rows, Window.of(config))
        cap = WindowCap(share, run, "pi", rows.rows, windows=windows, sample_bytes=100)
        most = cap.most(record)
        assert most or run
        for round_, count in enumerate([most // 3, most // 2, most]):
            x, y = windows.take(cap.take(record, count, round_, reuse=False))
            arrived |= {*x.ravel().tolist(), *y.tolist()}
            assert (len(y), cap.most(record)) == (count, most)
            assert set(np.flatnonzero(record).tolist()) == arrived
    assert 0.5 * share * 600 < len(arrived) <= share * 600


def test_a_logs_equal_rows_are_told_apart_and_format_1_is_kept_whole():
    Path("a.csv").write_text("a,label\n1,\n1,x\n1,y\n1,y\n1,y\n2,x\n")
    write_first_release_record(np.float32([1]))
    before = Path("record").read_bytes().partition(b"\n")[2]
    assert has_left("a.csv", mark=[3]) == [1, 3]
    assert before in Path("record").read_bytes()
    Path("a.csv").write_text("label,a\nx,1\nx,2\ny,1\ny,1\ny,1\n")
    assert has_left("a.csv", label="label") == [0, 3]
