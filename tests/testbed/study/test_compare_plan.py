from pathlib import Path

import numpy as np
import pytest

from mecfl.common._errors import InputError
from mecfl.common._settings.fields import validate
from mecfl.common._settings.schema import Config
from mecfl.testbed._commands import compare_plan
from mecfl.testbed._commands.arguments import requests
from mecfl.testbed._study.search import Space


def planned(*overrides):
    """The methods' settings in a new comparison, which is not run."""
    (request,) = requests(list(overrides), "mecfl", Path(), multirun=False)
    return compare_plan.planned(request, validate(Config, request.settings), None).methods


@pytest.mark.slow
def test_a_method_that_exposes_nothing_does_not_take_the_others_cap():
    methods = planned("compare.methods=[fedavg,hybrid]", "offload.max_exposure=0.25")
    assert [one["offload"]["max_exposure"] for one in methods.values()] == [0, 0.25]


@pytest.mark.slow
def test_a_users_method_may_tune_what_the_experiment_changed_and_a_rival_tunes():
    Path("method").mkdir()
    Path("method/mine.yaml").write_text("search:\n  train.momentum: [0, 0.5]\n")
    line = ["compare.methods=[mine,fedavg]", "experiment=own", "data.path=a.npz", "train.lr=1"]
    assert list(planned(*line)["mine"]["search"]) == ["train.momentum", "train.lr_decay"]


def test_a_tuned_deadline_does_not_rule_out_the_slower_clocks():
    space = Space("fedcs", planned("compare.methods=[fedcs]", "compare.objective=energy")["fedcs"])
    deadlines_s = [values["selection.deadline_s"] for values in space.preset_at_each_clock()]
    assert deadlines_s == pytest.approx(
        [n * space.preset["selection.deadline_s"] for n in (10, 5, 2, 1)]
    )


def test_a_clock_that_the_user_gives_is_not_tuned():
    line = ["compare.methods=[fedavg]", "compare.objective=energy", "cell.clock_share=0.5"]
    assert "cell.clock_share" not in planned(*line)["fedavg"]["search"]


def test_a_space_is_checked_and_knows_its_edges():
    settings = {"a": {"lr": 0.3, "steps": 2}}
    space = Space(
        "m", settings | {"search": {"a.lr": {"low": 0.01, "high": 1}, "a.steps": [1, 2, 4]}}
    )
    assert space.at_edge({"a.lr": 0.9, "a.steps": 4}) == ["a.lr", "a.steps"]
    assert space.at_edge({"a.lr": 0.3, "a.steps": 1}) == []
    rates = [space.anywhere(np.random.default_rng(seed))["a.lr"] for seed in range(3000)]
    assert np.median(rates) == pytest.approx(0.1, rel=0.3)
    for search in ({"a.rl": [1]}, {"a.lr": 3}, {"a.lr": {"low": 2, "high": 1}}):
        with pytest.raises(InputError, match=r"method=m: search\.a\."):
            Space("m", settings | {"search": search})
