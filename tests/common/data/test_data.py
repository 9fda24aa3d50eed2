import functools
import gzip
import hashlib
import http.server
import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from harness import write_flowers
from PIL import Image

from mecfl.common._data import load
from mecfl.common._data.partition import partition
from mecfl.common._errors import InputError
from mecfl.common._settings.learning import DataConfig, PartitionConfig

DIGITS = DataConfig(name="digits")


def digits(count):
    x, y = load.training_set(DIGITS, hold_out=False).take(slice(count))
    return x[:, 0], y


def idx(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + np.array(array.shape, ">u4").tobytes()
        + array.astype("u1").tobytes()
    )


def write_idx(folder, count=300):
    folder.mkdir(parents=True)
    x, y = digits(count)
    for split in ("train", "t10k"):
        (folder / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(x)))
        (folder / f"{split}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(idx(y)))


def test_the_bundled_digits_are_balanced():
    assert np.bincount(load.training_set(DIGITS, hold_out=True).y).tolist() == [1200] * 10
    assert np.bincount(load.test_set(DIGITS, hold_out=True).y).tolist() == [200] * 10


@pytest.mark.parametrize("name", ["iid", "shards", "dirichlet"])
@pytest.mark.parametrize(
    ("quotas", "sizes"),
    [([100, 0, 1, 50], [100, 0, 1, 50]), ([3000, 1000], [750, 250]), ([5] * 3000, None)],
)
def test_partitions_are_disjoint_and_follow_the_quotas(name, quotas, sizes):
    parts = partition(np.arange(1000) % 10, quotas, PartitionConfig(name=name), seed=1)
    assert len(np.unique(np.concatenate(parts))) == sum(map(len, parts)) == min(sum(quotas), 1000)
    assert [len(part) for part in parts] == (sizes or [1] * 1000 + [0] * 2000)


def test_partitions_are_as_skewed_as_asked():
    labels = np.arange(10_000) % 10

    def top_two(**settings):
        parts = partition(labels, [500] * 20, PartitionConfig(**settings), seed=0)
        return np.mean([np.sort(np.bincount(labels[part]))[-2:].sum() / 500 for part in parts])

    assert top_two(name="iid") < 0.3
    assert top_two(name="dirichlet", alpha=100) < 0.35 < 0.7 < top_two(name="dirichlet", alpha=0.05)
    assert top_two(name="shards") == 1


def test_a_table_with_text_labels_and_unlike_columns_learns(mecfl):
    write_flowers("flowers.csv", 1500, seed=0)
    run = mecfl("run data=csv data.path=flowers.csv data.label=kind rounds=4")
    assert run.summary["accuracy"] > 0.95
    assert sum(run.column("samples", round=1)) == 1200  # a fifth is held out
    assert run.column("sent_bytes", round=1)[0] == round(run.column("delta")[0] * 120) * (3 * 4 + 1)


def test_an_image_folder_with_mixed_files_learns(mecfl):
    for index, (pixels, label) in enumerate(zip(*digits(500), strict=True)):
        (folder := Path("images", f"digit {label}")).mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(pixels).resize((20 + index % 30, 28))
        mode, suffix = [("L", "png"), ("RGB", "JPG"), ("RGBA", "png"), ("P", "gif")][index % 4]
        image.convert(mode).save(folder / f"{index}.{suffix}")
    for stray in (".DS_Store", "digit 1/._0.png", "digit 1/Thumbs.db", "digit 2/notes.txt"):
        Path("images", stray).write_text("not an image")
    run = mecfl("run data=image_folder data.path=images rounds=12 cell.devices=2 train.lr=0.1")
    assert run.summary["accuracy"] > 0.6
    assert (
        "1 files are not images of a class and are left out, such as digit 2/notes.txt" in run.err
    )


def test_sixteen_bit_images_keep_their_greys():
    Path("images/a").mkdir(parents=True)
    Image.fromarray(np.full((4, 4), 0x8000, np.uint16)).save("images/a/0.png")
    Image.fromarray(np.full((4, 4), 0x1000, np.uint16)).save("images/a/1.png")
    data = load.training_set(DataConfig(name="image_folder", path="images"), hold_out=False)
    assert np.unique(data.x).tolist() == [16, 128]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npz_gives_channels_first_and_named_classes(save, order):
    x = np.arange(2 * 5 * 6 * 3, dtype=float).reshape(2, 5, 6, 3)
    save("a.npz", X=np.asarray(x, order=order), y=["dog", "cat"])
    data = load.training_set(DataConfig(name="npz", path="a.npz"), hold_out=False)
    np.testing.assert_array_equal(data.x, x.transpose(0, 3, 1, 2))
    assert (data.classes, data.y.tolist()) == (("cat", "dog"), [1, 0])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": [[1.0], [np.nan]], "y": [0, 1]}, "sample 1 has NaN"),
        ({"x": [[1.0]], "y": [0, 1]}, "has 1 samples, but its labels"),
        ({"x": [[1.0]], "y": [0.5]}, "set data.task=regression"),
        ({"x": [[1.0], [2.0]], "y": [[1, 1], [0, 1]]}, "several labels for a sample"),
        ({"x": [[1.0]], "y": np.array([{}], dtype=object)}, "it holds Python objects"),
        ({"pictures": [[1.0]]}, "holds pictures; it needs x and y"),
    ],
)
def test_a_wrong_npz_is_refused(arrays, message):
    np.savez("a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load.training_set(DataConfig(name="npz", path="a.npz"), hold_out=False)


def test_idx_files_are_read_and_bad_ones_refused():
    write_idx(folder := Path("idx"))
    config = DataConfig(name="idx", path=folder)
    np.testing.assert_array_equal(load.test_set(config, hold_out=True).x[:, 0], digits(300)[0])
    images = folder / "train-images-idx3-ubyte"
    images.write_bytes(idx(digits(300)[0])[:-1])
    with pytest.raises(InputError, match="cut short"):
        load.training_set(config, hold_out=True)
    images.write_bytes(bytes([0, 0, 8, 3]) + np.array([300, 10**5, 10**5], ">u4").tobytes())
    with pytest.raises(InputError, match="a sample has 10,000,000,000 bytes"):
        load.training_set(config, hold_out=True)


def test_the_cache_is_mapped_and_notices_a_change():
    def read():
        return load.training_set(DataConfig(name="csv", path="a.csv", label="y"), hold_out=False).x

    (path := Path("a.csv")).write_text("a,y\n1,p\n")
    first, stat = read(), path.stat()
    assert isinstance(first.base, np.memmap)
    assert read().base.filename == first.base.filename
    path.write_text("a,y\n2,p\n")
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert read()[:, 0].tolist() == [2]
    assert len(list(Path("home").rglob("meta.json"))) == 1


DOWNLOAD = """
import sys
from torchvision.datasets import MNIST
from mecfl.common._settings.learning import DataConfig
from mecfl.common._data.load import training_set
MNIST.mirrors, MNIST.resources = [sys.argv[1]], [arg.split(":") for arg in sys.argv[2:]]
assert len(training_set(DataConfig(name="mnist", root="root"), hold_out=True)) == 300
"""


@pytest.fixture
def mirror():
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.extend([self.path] * (self.command == "GET"))

    write_idx(Path("mirror"))
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory="mirror")
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/", asked
    server.shutdown()


def test_processes_that_start_together_download_once(spawn, mirror):
    url, asked = mirror
    files = [
        f"{p.name}:{hashlib.md5(p.read_bytes()).hexdigest()}" for p in Path("mirror").iterdir()
    ]
    for process in [spawn("-c", DOWNLOAD, url, *files, program=sys.executable) for _ in range(2)]:
        process.ends()
    assert len(asked) == 2 * len(set(asked)) == 8  # torchvision asks once for redirects


def test_a_failed_download_says_where_to_put_the_files(mecfl, mirror, monkeypatch, tmp_path):
    monkeypatch.setattr("torchvision.datasets.MNIST.mirrors", [mirror[0] + n for n in ("a/", "b/")])
    run = mecfl("run data=mnist data.root=root", status=1)
    assert run.err.count("HTTP Error 404") == 2
    assert f"t10k-labels-idx1-ubyte in {tmp_path}/root/MNIST/raw" in run.err
    assert not run.folder.exists()


def test_cifar_comes_through_torchvision(monkeypatch):
    import pickle

    (folder := Path("root/cifar-10-batches-py")).mkdir(parents=True)
    pixels = np.arange(2 * 3072).astype(np.uint8).reshape(2, 3072)
    for name in [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]:
        (folder / name).write_bytes(pickle.dumps({"data": pixels, "labels": [0, 1]}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": ["ship", "cat"]}))
    config = DataConfig(name="cifar10", root="root")
    with pytest.raises(InputError, match="corrupted"):  # other files are never unpickled
        load.training_set(config, hold_out=True)
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    data = load.test_set(config, hold_out=True)
    np.testing.assert_array_equal(data.x, pixels.reshape(2, 3, 32, 32))
    assert [data.classes[y] for y in data.y] == ["ship", "cat"]
