"""Each stored file is cut or removed in turn. The answer is then right, or a clear refusal."""

import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from harness import ROOT

from mecfl import load
from mecfl.client._home import folder
from mecfl.client._home.exposed import ExposedList
from mecfl.client._model import keep_frozen
from mecfl.client._offload.fingerprints import fingerprints
from mecfl.client._offload.record import DiskRecord
from mecfl.client._privacy_record import editing
from mecfl.client._rule_state import DiskStates, encode
from mecfl.common._data.cache import Block, Source, prepared
from mecfl.common._data.dataset import Dataset
from mecfl.common._errors import InputError
from mecfl.server._devices.keyring import Keyring
from mecfl.testbed._report.runs import Run
from mecfl.testbed._study.cautions import cautions
from mecfl.testbed._study.comparison import Comparison
from mecfl.testbed._study.standings import standings

STRANGERS = (".env.backup.2024", ".draft/a", ".incoming/model.pt", ".exposed", "notes.txt")
DATA = Dataset(
    np.float32([[n] for n in range(9)]), np.zeros(9, np.uint16), ("c",), ("a",), np.arange(9)
)


def files(top):
    return {path: path.read_bytes() for path in sorted(Path(top).rglob("*")) if path.is_file()}


def write(contents):
    for path, content in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


@contextmanager
def among_strangers(top, names=STRANGERS):
    write(theirs := {Path(top, name): b"mine" for name in names})
    yield
    assert {path: path.read_bytes() for path in theirs} == theirs


def each_damage(top):
    """Gives each file's name, once it is gone, halved, and short of its last 8 bytes."""
    whole = files(top)
    for path, content in whole.items():
        if content in (b"", b"mine"):
            continue
        for left in (None, content[: len(content) // 2], content[:-8]):
            path.unlink() if left is None else path.write_bytes(left)
            yield path.name
            for new in files(top).keys() - whole.keys():
                new.unlink()
            write(whole)


def outcome(top):
    run = load(top)
    rounds = [row | {"wall_s": None} for row in run.rounds]
    return rounds, [(row["round"], row["device"], row["energy_j"]) for row in run.devices]


RUN = "run cell.devices=2 model=logistic evaluate.on=devices stop.epsilon=null"


@pytest.mark.slow
def test_a_damaged_run_resumes_rightly_or_stays_as_it_is(mecfl):
    right, resumed = outcome(mecfl(f"{RUN} rounds=3").folder), set()
    mecfl(f"{RUN} rounds=2 out=r")
    before = outcome("r")
    with among_strangers("r"):
        for name in each_damage("r"):
            with suppress(InputError):
                assert outcome("r") == before, name
            with suppress(InputError):
                assert len(Run.read(Path("r")).devices.round) == 4, name
            damaged = files("r")
            if "mecfl: " in mecfl("run resume=r rounds=3", status=(0, 2)).err:
                assert files("r") == damaged, name
            else:
                assert outcome("r") == right, name
                resumed.add(name)
    assert {"summary.json", "model.pt", "scores.csv"} <= resumed
    assert not resumed & {"checkpoint.zip", "rounds.csv", "devices.csv"}

    for name in ("rounds.csv", "devices.csv", "scores.csv"):
        content = (path := Path("r", name)).read_bytes()
        path.write_bytes(content[: content.rindex(b"\n", 0, -1) + 1])
        assert name in mecfl("report r", status=2).err
        path.write_bytes(b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n"))
    assert outcome("r") == before
    assert outcome(mecfl("run resume=r rounds=3").folder) == right


@pytest.mark.slow
def test_a_damaged_comparison_is_read_rightly_or_refused():
    def read():
        comparison = Comparison.open(Path("c"))
        return load("c"), cautions(comparison, standings(comparison.results(), "time"))

    shutil.copytree(ROOT / "tests/formats/1/comparison", "c")
    right, refused = read(), set()
    for name in each_damage("c"):
        try:
            assert read() == right, name
        except InputError:
            refused.add(name)
    assert {"rounds.csv", "summary.json", "chosen.json", "0.json"} <= refused


def test_a_damaged_cache_is_made_again():
    def read():
        data = prepared(Source("s", [], lambda _: iter([Block(DATA.x, "ababababa", "pqpqpqpqp")])))
        return data.x.tolist(), data.labels.tolist(), data.owners.tolist()

    right = read()
    for name in each_damage("home"):
        assert read() == right, name


def test_a_damaged_record_never_counts_less():
    def read():
        with (
            DiskRecord(Path("s/own.bin"), fingerprints(DATA)).edit() as left,
            editing(Path("s/p.json")) as runs,
        ):
            return left.sum(), list(runs)

    with (
        DiskRecord(Path("s/own.bin"), fingerprints(DATA)).edit() as left,
        editing(Path("s/p.json")) as runs,
    ):
        left[:5], runs["first"] = True, []
    for name in each_damage("s"):
        if name.endswith(".witness"):
            assert read() == (5, ["first"])
        else:
            with pytest.raises(InputError, match="Restore it"):
                read()


def test_damaged_keys_never_become_other_keys(mecfl):
    mecfl("invite pi host=localhost")
    authority, invited = files("home")[Path("home/keys/authority.pem")], Keyring().invited()
    for name in each_damage("home"):
        with suppress(InputError):
            assert Keyring().invited().items() <= invited.items(), name
            assert Path("home/keys/authority.pem").read_bytes() == authority, name


def test_a_devices_folder_is_mended_and_keeps_its_owners_files():
    home, card = Path("mine"), (ROOT / "tests/formats/2/run/model.json").read_bytes()
    listing = ExposedList(home, "a.csv", DATA, np.arange(9, dtype="<u8"))
    with among_strangers(home, (*STRANGERS, ".lock")):
        folder.keep_model(home, b"weights", card)
        listing.add(DATA.rows < 5)
        right = (home / "exposed.csv").read_bytes()
        for name in each_damage(home):
            try:
                folder.prepare(home)
            except InputError:
                assert name == "model.json"
            listing.add(DATA.rows < 5, is_catching_up=True)
            assert (home / "exposed.csv").read_bytes() == right, name
    with among_strangers(home, ["exposed.csv"]), pytest.raises(InputError, match="not a list"):
        listing.add(DATA.rows < 5)
    with among_strangers(home, ["model.json"]), pytest.raises(InputError, match="replaced"):
        folder.keep_model(home, b"weights", card)


def test_tidying_up_takes_only_mecfls_own_files():
    with among_strangers("home/frozen"), among_strangers("home/rules", ["mine/a", "0/a"]):
        for number in range(10):
            keep_frozen(bytes([number]))
            DiskStates(str(number), "pi").save(1, 0, encode({}))
    assert len(list(Path("home/frozen").glob("?" * 64))) == 4
    assert len(list(Path("home/rules").rglob("*.npz"))) == 8


@pytest.mark.parametrize(
    "line", ["export run out=a.onnx", "report run out=a.html", "invite a host=localhost out=a.join"]
)
def test_no_command_replaces_a_strangers_file(mecfl, line):
    shutil.copytree(ROOT / "tests/formats/2/run", "run")
    with among_strangers(".", [line.partition("out=")[2]]):
        assert "that mecfl wrote" in mecfl(line, status=2).err
