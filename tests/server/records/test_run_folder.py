import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from harness import Result

from mecfl.server._records.checkpoint import State
from mecfl.server._records.rows import read_devices, read_rounds
from mecfl.server._records.run_folder import RunFolder


def interrupt_at(call):
    """Ctrl-C, as this thread enters its `call`-th function from now. Gives the calls so far."""
    calls = []

    def trace(frame, *_):
        calls.append(frame.f_code.co_name)
        if len(calls) > call:
            raise KeyboardInterrupt

    sys.settrace(trace)
    return calls


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # in a __del__
@pytest.mark.parametrize(
    "state", [State({"weights": np.ones(2)}, {}, "inputs"), None], ids=["run", "plan"]
)
def test_an_interrupt_anywhere_in_a_save_leaves_whole_rounds(mecfl, state):
    planned = mecfl("plan rounds=1 cell.devices=2").folder
    (record,) = read_rounds(planned)
    devices = list(read_devices(planned))

    for call in count():
        (path := Path(str(call))).mkdir()
        with suppress(KeyboardInterrupt), RunFolder(path, "plan", bytes) as folder:
            calls = interrupt_at(call)
            folder.add(record, devices, state or State({}, {}, ""))
            sys.settrace(None)

        run = Result(path)
        assert run.summary["rounds"] == len(run.rounds) == len(run.devices) / 2, call
        if state:
            assert (path / "model.pt").exists() == bool(run.rounds), call
            with RunFolder(path, "plan", bytes) as resumed:
                assert len(resumed.rounds) == len(run.rounds), call
        if len(calls) <= call:
            break
    assert calls.count("_append") == 2
