"""`mecfl.offload` and the user's `edge` function, over the real side channel."""

from pathlib import Path

import numpy as np
import pytest
import torch
from flower_apps import BOARDS, assert_equal_arrays, client, part, priced, start, train
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from local_grid import LocalGrid

from mecfl import EnergyAware, InputError, energy_mod, offload


class Edge:
    """Notes each sample that it is ever given."""

    def __init__(self):
        self.seen, self.sizes = set(), []

    def __call__(self, arrays, dataset):
        self.seen |= {picture.numpy().tobytes() for picture, _ in dataset}
        self.sizes.append(len(dataset))
        return train(arrays, dataset)

    def of(self, index, samples=40):
        return self.seen & {picture.numpy().tobytes() for picture, _ in part(index, samples)}


def in_one_step(arrays, dataset):
    """As the paper's devices train, and quickly."""
    while hasattr(dataset, "indices"):
        dataset = torch.utils.data.TensorDataset(*dataset.dataset[dataset.indices])
    return train(arrays, dataset, batch_size=len(dataset))


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["paper", "optimal"])
def test_the_decisions_settle_where_the_plans_do(mecfl, policy):
    cell = f"policy={policy} cell.budget_j=[4,9] edge.cpu_hz=2e9"
    grid = LocalGrid(client(samples=200, cap=1, learn=in_one_step), 3)
    run = priced(cell, grid, rounds=(rounds := 25), edge=in_one_step)
    plan = mecfl(
        f"plan {cell} cell.devices=3 cell.samples=200 rounds={rounds} stop.epsilon=null "
        f"cost.model_bytes={run.devices[-1]['upload_bytes']:.0f}"
    )
    assert 0.05 < np.mean(plan.column("delta", round=rounds)) < 0.95
    keys = ["delta", "gamma", "offload_share", "upload_share"] + ["multiplier"] * (
        policy == "paper"
    )
    for key in keys:
        wanted = plan.column(key, round=rounds)
        assert run.column(key, round=rounds) == pytest.approx(wanted, rel=0.02), key


def test_the_aggregate_is_equation_9():
    def filled(arrays, value):
        return ArrayRecord({k: Array(np.full(a.shape, value, "f4")) for k, a in arrays.items()})

    sizes = []

    def learn(arrays, dataset):
        sizes.append(len(dataset))
        return filled(train(arrays, dataset), len(sizes))

    run = priced("policy=paper", LocalGrid(client(cap=1, learn=learn), 3), rounds=1, edge=learn)
    assert len(sizes) == 4 and sum(sizes) == 120
    wanted = filled(run.result.arrays, np.dot(sizes, [1, 2, 3, 4]) / 120)
    assert_equal_arrays(run.result.arrays, wanted, atol=1e-6)
    assert run.rounds[0]["edge_weight"] == pytest.approx(sizes[-1] / 120)


@pytest.mark.parametrize("policy", ["paper", "optimal", "edge_first"])
@pytest.mark.parametrize("whose", ["app", "server", "owner"])
def test_the_lowest_cap_holds(policy, whose):
    caps = dict.fromkeys(["app", "server", "owner"], 0.5) | {whose: 0.05}
    grid = LocalGrid(client(cap=caps["app"]), 2, (), {"mecfl-max-exposure": caps["owner"]})
    settings = f"policy={policy} offload.max_exposure={caps['server']}"
    run = priced(settings, grid, rounds=3, edge=(edge := Edge()))
    assert [len(edge.of(index)) for index in (0, 1)] == [2, 2]
    assert run.column("exposure", round=3) == [0.05, 0.05]


@pytest.mark.parametrize(("settings", "cap"), [("policy=paper", 0), ("", 1)])
def test_nothing_leaves_unless_both_sides_ask_for_it(settings, cap):
    run = priced(settings, LocalGrid(client(cap=cap), 2), edge=(edge := Edge()))
    assert not edge.sizes and not run.summary["exposure"] and not run.summary["sent_bytes"]


def test_a_home_keeps_the_cap_from_run_to_run():
    edge = Edge()
    for seed in (1, 2):
        grid = LocalGrid(client(cap=0.1), 2)
        for node, context in grid.contexts.items():
            context.node_config["mecfl-home"] = str(Path(f"home{node}").absolute())
        run = priced(f"policy=paper seed={seed}", grid, edge=edge)
    assert [len(edge.of(index)) for index in (0, 1)] == [4, 4]
    assert run.summary["earlier_exposure"] == pytest.approx(0.1)


def test_a_handler_that_fails_after_sending_passes_no_cap():
    def fail(index, round_):
        if index == 0 and round_ < 4:
            grid.contexts[900].state.clear()  # as Flower loses it
            raise ValueError

    grid = LocalGrid(client(cap=0.1, before=fail), 2)
    run = priced("policy=paper", grid, rounds=4, edge=(edge := Edge()))
    assert len(edge.of(0)) == 4
    assert run.column("exposure", round=4) == [0.1, 0.1]


def test_edge_first_opens_with_its_passes_and_then_takes_a_fading_share():
    def plus_one(arrays, dataset):
        train(arrays, dataset)
        calls.append(len(dataset))
        return ArrayRecord({name: Array(array.numpy() + 1) for name, array in arrays.items()})

    def unchanged(arrays, dataset):
        sizes.add(len(dataset))
        train(arrays, dataset)
        return arrays

    calls, sizes = [], set()
    grid = LocalGrid(client(cap=0.1, learn=unchanged), 2)
    run = priced(f"{BOARDS} policy=edge_first", grid, rounds=3, edge=plus_one)
    first = start(FedAvg(fraction_evaluate=0), LocalGrid(client(learn=lambda a, _: a), 2)).arrays
    moved = {name: Array(array.numpy() + 6 + 0.5 + 0.45) for name, array in first.items()}
    assert_equal_arrays(run.result.arrays, ArrayRecord(moved), atol=1e-5)
    assert (calls, sizes) == ([8] * 8, {40})
    assert [row["sent_bytes"] for row in run.rounds] == [8 * 785, 0, 0]
    edge_s = [row["edge_train_s"] for row in run.rounds]
    assert edge_s == pytest.approx([6 * edge_s[1], edge_s[1], edge_s[1]]) and edge_s[1] > 0


def test_the_edge_gets_samples_as_the_data_set_gave_them():
    data = [{"x": torch.full((2, 3), at / 3), "label": at, "w": np.float64(at)} for at in range(9)]
    app, got = ClientApp(mods=[energy_mod]), []

    @app.train()
    def _(message, context):
        kept = offload(data, message, context, max_exposure=1)
        content = {"arrays": message.content["arrays"]}
        content["metrics"] = MetricRecord({"num-examples": len(kept)})
        return Message(RecordDict(content), reply_to=message)

    def edge(arrays, dataset):
        got.extend(dataset)
        return arrays

    priced("policy=fixed policy.delta=1", LocalGrid(app, 2), rounds=1, edge=edge)
    assert len(got) == 16  # a node keeps one
    for sample in got:
        torch.testing.assert_close(sample, data[sample["label"]], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("settings", "edge", "words"),
    [
        ("policy=paper", None, "needs edge="),
        ("policy=hybrid", train, "use policy=edge_first"),
        ("policy=central", train, "use policy=edge_first"),
    ],
)
def test_a_policy_that_cannot_work_is_refused(settings, edge, words):
    with pytest.raises(InputError, match=words):
        EnergyAware(FedAvg(), [settings], edge=edge)


def test_offload_without_the_mod_says_so(caplog):
    with pytest.raises(Exception, match="nobody trained"):
        priced("policy=paper", LocalGrid(client(cap=1, mods=[]), 2), rounds=1, edge=train)
    assert "needs the mod" in caplog.text
