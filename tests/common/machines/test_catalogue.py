import json
import math
import re
import subprocess
import sys
from pathlib import Path

import pytest
from harness import ROOT

from mecfl.common._errors import InputError
from mecfl.common._machines.link import LINKS, read_link
from mecfl.common._machines.processor import PROCESSORS, read_profile
from mecfl.common._settings.fields import StepWork

WORK = StepWork(
    convolution=10**9, matrix=2 * 10**9, grouped_convolution=10**8, values=10**7, calls=50
)
GONE = object()


def changed(entry, **changes):
    """The entry as a user's file. In a key, __ stands for a dot."""
    values = json.loads(entry.to_json())
    for key, value in changes.items():
        section, _, name = key.rpartition("__")
        place = values[section] if section else values
        place[name] = value
        if value is GONE:
            del place[name]
    Path("mine.json").write_text(json.dumps(values))
    return "mine.json"


def test_the_shipped_files_open_under_their_names():
    assert [read_profile(name).name for name in PROCESSORS.names] == ["laptop", "pi4", "pi5"]
    assert [read_link(name).name for name in LINKS.names] == ["5g", "lte", "lte_m", "wifi"]


def test_a_batch_by_hand():
    rates = {"convolution": 1e9, "matrix": 1e10, "grouped_convolution": 2e8, "values": 1e8}
    profile = read_profile(changed(read_profile("pi4"), rates=rates | {"calls": 1e3}))
    batch_s = 0.004 + 1 + 0.2 + 0.5 + 0.1 + 0.05
    assert profile.batch_s(WORK) == pytest.approx(batch_s)
    # The paper's formulas then give the same seconds and joules.
    cycles = profile.cycles_per_byte(WORK, batch_size=16, sample_bytes=100) * 1600
    assert cycles / 1.5e9 == pytest.approx(batch_s)
    assert profile.capacitance * cycles * 1.5e9**2 == pytest.approx(2.4 * batch_s)
    assumed = ["fixed_s", "round_s", "rates.calls", "exponent", "tx_power_w", "threads"]
    assert profile.assumed == assumed
    assert profile.parts_s(WORK).keys() < profile.sources.keys()


def test_a_profile_of_format_1_gives_its_own_numbers_and_the_papers_law():
    path = ROOT / "tests/formats/1/profile.json"
    stored, profile = json.loads(path.read_text()), read_profile(path)
    assert profile.cycles_per_byte(None, 32, 785) == stored["cycles_per_byte"]
    assert profile.capacitance == stored["capacitance"]
    assert (profile.exponent, profile.min_hz, profile.idle_w, profile.round_s) == (3, 0, 0, 0)
    assert profile.train_w == pytest.approx(5)
    assert profile.suits(stored["layout"])
    assert not profile.suits("another")


def test_an_upload_by_hand():
    lte = read_link("lte")
    assert lte.upload_s(10**6) == pytest.approx(8 / 33.7)
    assert lte.upload_j(10**6) == pytest.approx(0.58 * 8 / 33.7 + 0.616)
    assert 20e6 * math.log2(1 + lte.snr) == pytest.approx(33.7e6)
    assert "send_w" in set(read_link("wifi").assumed) - set(lte.assumed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_windows_saved_opens(encoding):
    pi4 = read_profile("pi4")
    Path("mine.json").write_text(pi4.to_json().decode(), encoding=encoding, newline="\r\n")
    assert read_profile("mine.json") == pi4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"idle_w": GONE}, "it lacks idle_w. Add that"),
        ({"rates__calls": GONE}, "it lacks rates.calls"),
        ({"idle_w": GONE, "idle_W": 2}, "idle_W is not a field of a profile; did you mean idle_w?"),
        ({"colour": "red"}, "colour is not a field of a profile; remove it"),
        ({"rates__matrix": 0}, "rates.matrix is 0, but must be greater than or equal to 1"),
        ({"train_w": "2,4"}, 'train_w is "2,4", but must be a valid number'),
        ({"train_w": True}, "train_w is true, but must be a number"),
        ({"fixed_s": math.nan}, "fixed_s is NaN, but must be a finite number"),
        ({"exponent": 1}, "exponent is 1, but must be greater than 1"),
        ({"min_hz": 2e9}, "min_hz is 2e+09, but must not be above cpu_hz"),
        ({"min_hz": 0.6}, "min_hz is 0.6, but must be in Hz"),
        ({"cpu_hz": 1e17}, "train_w does not suit cpu_hz"),
        ({"sources__idle_w": " "}, 'sources lacks idle_w; add where it comes from, or "assumed"'),
        ({"sources__idle": "a meter"}, "sources names idle, but must name only cpu_hz"),
        ({"format": 4}, "only up to format 3. If it is one, upgrade mecfl"),
        ({"format": [2]}, "format is [2], but must be the number 1 or 2"),
        ({"format": GONE}, 'add "format": 3'),
    ],
)
def test_a_wrong_profile_is_refused_by_its_field(changes, message):
    with pytest.raises(InputError, match=r"^cell\.hardware=mine\.json: .*" + re.escape(message)):
        read_profile(changed(read_profile("pi4"), **changes), "cell.hardware")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tail_s": GONE}, "it lacks tail_s"),
        ({"up_bps": 33.7}, "up_bps is 33.7, but must be greater than or equal to 1000"),
        ({"up_bps": 1e5}, "-24.6 dB, so no device would ever take part; set outage_snr_db below"),
        ({"bandwidth_hz": 2e4}, "widen the band"),
        ({"format": 3}, "reads a link file only up to format 2"),
    ],
)
def test_a_wrong_link_is_refused_by_its_field(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_link(changed(read_link("lte"), **changes))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"format": 2,\n}', "not valid JSON at line"),
        (b"", "not valid JSON"),
        (b"[1]", "it is not a profile"),
        (b"[" * 10**5, "it is not a profile"),
        (b"\x89PNG\r\n\x1a\n\0 and so on", "it is not a profile"),
        (b'{"format": 2, "idle_w": 1, "idle_w": 2}', "idle_w is there twice"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_a_file_that_is_no_profile_is_refused(content, message):
    Path("mine.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_profile("mine.json")


def test_an_unknown_name_gets_the_known_ones():
    with pytest.raises(InputError, match="profile=pi3: must be one of laptop, pi4, pi5, or the"):
        read_profile("pi3")
    with pytest.raises(InputError, match="link=4g: must be one of 5g, lte, lte_m, wifi, or the"):
        read_link("4g")
    with pytest.raises(InputError, match="no such file; `mecfl calibrate` makes one"):
        read_profile(Path("pi4"))


def test_the_example_in_the_docs_opens():
    page = (ROOT / "docs/machines.md").read_text()
    (link,) = re.findall(r"```json\n(.*?)```", page, re.DOTALL)
    Path("link.json").write_text(link)
    assert read_link("link.json").name == "my-link"


def test_the_catalogue_needs_neither_torch_nor_flower():
    code = (
        "import sys; from mecfl.common._machines import link, logistic, processor;"
        "processor.read_profile('pi4'); link.read_link('lte');"
        "assert not {'torch', 'flwr'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("name", "watts"), [("lte", 1.43), ("5g", 2.05)])
def test_a_cellular_download_draws_what_its_source_measured(mecfl, name, watts):
    (row,) = mecfl(f"plan cell.link={name} cell.devices=1 rounds=1 policy=fedavg").rounds
    tail_j = read_link(name).tail_w * (row["time_s"] - row["download_s"])
    tail_j -= read_link(name).tail_w * read_link(name).upload_s(row["upload_bytes"])
    assert (row["listen_j"] - tail_j) / row["download_s"] == pytest.approx(watts, abs=0.005)


@pytest.mark.parametrize(("name", "a_cycle"), [("pi4", 8), ("pi5", 16), ("laptop", 32)])
def test_no_rate_is_above_its_chips_peak(name, a_cycle):
    profile = read_profile(name)
    assert max(dict(profile.rates).values()) <= a_cycle * profile.threads * profile.cpu_hz
