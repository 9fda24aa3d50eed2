"""The cell decides which of a strategy's messages go out, and which replies count."""

import pytest
from flower_apps import BOARDS, client, priced
from flwr.serverapp.strategy import FedAvg
from harness import copy_example
from local_grid import FIRST_ID, LocalGrid

from mecfl import RunError


class Watched(FedAvg):
    """Notes the devices whose replies it aggregates."""

    def __init__(self, **options):
        super().__init__(fraction_evaluate=0, min_available_nodes=1, min_train_nodes=1, **options)
        self.heard = []

    def aggregate_train(self, server_round, replies):
        good = [reply.metadata.src_node_id for reply in replies if not reply.has_error()]
        self.heard.append({f"d{FIRST_ID - node:02}" for node in good})
        return super().aggregate_train(server_round, replies)


def watched(settings, rounds=4, **options):
    calls, strategy = [], Watched()
    grid = LocalGrid(client(before=lambda *call: calls.append(call)), 4)
    run = priced(settings, grid, strategy=strategy, rounds=rounds, **options)
    for round_, heard in enumerate(strategy.heard, 1):
        assert heard == set(run.column("device", round=round_, status="ok"))
    return run, [{f"d{at:02}" for at, own in calls if own == n} for n in range(1, rounds + 1)]


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ("selection=random selection.count=2", "not_selected"),
        ("dropout=0.4", "dropped"),
        ("channel=rayleigh channel.outage_snr_db=10 cell.distance_m=500", "outage"),
        (f"{BOARDS} cell.battery_j=[0.3,2]", "empty_battery"),
    ],
)
def test_a_device_that_is_left_out_gets_no_message(settings, status):
    run, asked = watched(settings)
    assert status in str([row["left_out"] for row in run.rounds[2:]])
    for round_ in (2, 3, 4):  # in the first, no node is known
        assert asked[round_ - 1] == set(run.column("device", round=round_, status="ok"))
    assert min(left or 0 for left in run.column("battery_j")) >= 0


def test_a_reply_after_the_deadline_does_not_count_but_is_charged():
    run, asked = watched("cell.cpu_ghz=[0.5,3] seed=1 deadline.seconds=0.2")
    late = [row for row in run.devices if row["status"] == "late"]
    assert late and len(late) < len(run.devices)
    assert max(row["time_s"] for row in run.rounds) <= 0.2 + 1e-9
    assert all(row["energy_j"] > 0 and row["device"] in asked[0] for row in late)


def test_a_users_own_selection_works():
    copy_example("server_parts")
    run, asked = watched(
        "selection=fullest selection.count=1 cell.battery_j=[50,90]", config_dir="conf"
    )
    left = dict(zip(run.column("device", round=1), run.column("battery_j", round=1), strict=True))
    assert asked[1] == {max(left, key=left.get)}


def test_a_node_that_the_strategy_does_not_ask_only_idles():
    run = priced(BOARDS, LocalGrid(client(), 4), strategy=Watched(fraction_train=0.5), rounds=3)
    assert [row["devices"] for row in run.rounds] == [2, 2, 2]
    for row in run.devices:
        assert row["idle_j"] > 0 and bool(row["energy_j"]) == (row["status"] == "ok")


def test_a_reply_that_is_an_error_gets_a_line_and_no_figure(caplog):
    def fail(index, round_):
        if (index, round_) in ((0, 1), (1, 2)):
            raise ValueError("the disk is full")

    run = priced(BOARDS, LocalGrid(client(before=fail), 3), rounds=3)
    assert [row["devices"] for row in run.rounds] == [2, 2, 3]
    assert run.column("status", round=2) == ["ok", "failed", "ok"]
    assert run.column("train_j", round=2, device="d01") == [None]
    assert f"node {FIRST_ID} has failed: ValueError: the disk is full" in caplog.text
    assert "d01 is failed: ValueError: the disk is full" in caplog.text


def test_an_app_whose_nodes_all_fail_fails():
    with pytest.raises(RunError, match="nobody trained"):
        priced("", LocalGrid(client(before=lambda *_: 1 / 0), 2))


def test_nodes_may_come_and_go(caplog):
    grid = LocalGrid(client(), 4)
    away = {FIRST_ID - 3: grid.contexts.pop(FIRST_ID - 3)}

    def change(round_, _):
        if round_ == 1:
            away[FIRST_ID] = grid.contexts.pop(FIRST_ID)
        if round_ == 2:
            grid.contexts |= away

    run = priced(BOARDS, grid, strategy=Watched(), rounds=4, evaluate_fn=change)
    assert [row["devices"] for row in run.rounds] == [3, 2, 4, 4]
    assert run.column("status", device="d00") == ["ok", "offline", "ok", "ok"]
    assert run.column("round", device="d03") == [3, 4]
    assert "d00 has left" in caplog.text and "has come online" in caplog.text


def test_an_error_of_the_app_reaches_its_caller_and_the_rounds_are_kept(tmp_path):
    with pytest.raises(ZeroDivisionError):
        priced(rounds=3, evaluate_fn=lambda round_, _: {"loss": 1 / (2 - round_)})
    (summary,) = tmp_path.glob("app*/summary.json")
    assert '"stop_reason": "failed"' in summary.read_text()
    assert '"rounds": 2' in summary.read_text()
