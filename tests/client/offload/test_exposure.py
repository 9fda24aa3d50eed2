from pathlib import Path

import numpy as np
import pytest

from mecfl.client._offload.exposure import choose, max_offload
from mecfl.client._offload.record import DiskRecord
from mecfl.common._data.dataset import Dataset
from mecfl.common._errors import InputError


def test_the_lowest_cap_holds_in_whole_samples():
    assert [max_offload(100, 0.29), max_offload(10, 0.29, 0.5), max_offload(7, None)] == [29, 2, 7]
    assert max_offload(10, 0.29999999) == 2


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_no_series_of_rounds_passes_the_cap(seed, reuse):
    draw = np.random.default_rng(seed)
    samples = draw.integers(1, 60)
    cap, exposed, longest = draw.integers(samples + 1), np.zeros(samples, dtype=bool), []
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


def test_the_record_follows_samples_through_edits_of_their_file():
    with DiskRecord(Path("record"), table([[1, 2], [3, 4], [1, 2]])).edit() as exposed:
        exposed[0] = True
    with DiskRecord(
        Path("record"), table([[9, 9], [4, 3], [2, 1], [2, 1]], ("B", "a"))
    ).edit() as exposed:
        assert exposed.tolist() == [False, False, True, False]


def test_a_damaged_record_stops_the_device():
    Path("record").write_bytes(b"mecfl exposure 1\nabc")
    with (
        pytest.raises(InputError, match="damaged"),
        DiskRecord(Path("record"), table([[1, 2]])).edit(),
    ):
        pass


@pytest.mark.parametrize("own", [("b", "a"), None])
@pytest.mark.parametrize("theirs", [("a", "b"), ("b", "a"), ("b", "a", "a"), None])
def test_no_server_can_make_exposed_samples_look_new(own, theirs):
    data = table([[1, 2], [3, 4]], own)
    with DiskRecord(Path("record"), data).edit() as exposed:
        exposed[0] = True
    spec = data.spec().model_copy(update={"columns": theirs})
    with DiskRecord(Path("record"), data.aligned(spec, "mine", "theirs")).edit() as exposed:
        assert exposed.tolist() == [True, False]
