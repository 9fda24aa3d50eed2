import sys
from pathlib import Path

import pytest
from harness import ROOT, Result

import mecfl as api
from mecfl.common._parts import imported
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate
from mecfl.common._settings.schema import Config
from mecfl.testbed._runtimes.workers import DeviceWorkers

SCRIPT = """
import logging, random, signal, sys, warnings
import mecfl
assert not {"torch", "numpy", "hydra", "typing_extensions"} & set(sys.modules)
import hydra, numpy as np, torch

def surroundings():
    loggers = [logging.getLogger(name) for name in ("", "mecfl", "uvicorn", "py.warnings")]
    return (
        [(one.level, one.handlers[:], one.propagate) for one in loggers], logging.raiseExceptions,
        warnings.showwarning, signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM),
        random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist(),
        torch.get_num_threads(), sys.path[:],
    )

class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(784, 10)

    def forward(self, x):
        return super().forward(torch.dropout(x.flatten(1), 0.1, self.training))

print("once")
logging.basicConfig(level=logging.INFO)
torch.set_num_threads(2)
with hydra.initialize(version_base="1.3"):
    before = surroundings()
    job = {"rounds": 2, "cell.samples": 40, "runtime.workers": 2, "model._target_": "__main__.Net"}
    first, second = mecfl.run(job | {"report": False}), mecfl.run(job | {"report": False})
    assert first.devices == second.devices
    assert torch.equal(first.model().weight, second.model().weight)
    study = ["compare.methods=[fedavg]", "compare.trials=0", "compare.seeds=[1]",
             "compare.target=0.3", "cell.devices=2"]
    found = mecfl.compare(study)
    assert found == mecfl.load(found.folder) and found.results[0]["reached"] is True
    changed = [(a, b) for a, b in zip(before, surroundings()) if a != b]
    assert not changed, str(changed)[:900]
    assert hydra.compose(overrides=["+a=1"]).a == 1
"""


def test_a_script_with_no_main_guard_is_left_as_it_was(spawn):
    Path("script.py").write_text(SCRIPT)
    assert spawn("script.py", program=sys.executable).ends().count("once\n") == 1
    assert (
        spawn("-m mecfl --version", program=sys.executable).ends() == f"mecfl {api.__version__}\n"
    )


def test_a_run_from_python_is_the_commands(mecfl):
    seen = []
    settings = {"rounds": 2, "cell.devices": 2, "cell.budget_j": [9, 20], "stop.epsilon": None}
    result = api.run(settings | {"out": Path("it's a, b"), "report": False}, seen.append)
    typed = mecfl("run rounds=2 cell.devices=2 cell.budget_j=[9,20] stop.epsilon=null")
    Result(Path("it's a, b")).assert_same_as(typed)
    assert seen == result.rounds == api.load("it's a, b").rounds
    assert (result.devices, result.summary["rounds"]) == (typed.devices, 2)
    assert (result.model().weight == typed.model["weight"]).all()
    assert api.plan(settings).devices == result.devices
    assert api.load(ROOT / "tests/formats/1/run").rounds[1]["accuracy"] == 0.259


def test_errors_are_raised():
    with pytest.raises(api.InputError, match=r"train\.lr=-1"):
        api.run(["train.lr=-1"])
    with pytest.raises(api.RunError, match="diverged"):
        api.run(["model=mlp", "train.loss=cross_entropy", "train.lr=1e5", "cell.devices=2"])
    with pytest.raises(ZeroDivisionError):
        api.plan(["out=a"], lambda row: 1 / 0)
    with pytest.raises(api.InputError, match="trains no model"):
        api.load("a").model()
    with pytest.raises(api.InputError, match="not the folder of a run"):
        api.load("nowhere")


def test_a_class_of_the_main_script_is_never_left_to_another_process():
    config = validate(Config, compose(["runtime.workers=2", "model._target_=__main__.Net"]))
    assert DeviceWorkers().for_run(config) == []
    with pytest.raises(api.InputError, match="put the class in a module"):
        imported("model._target_", config.model.target)
