"""`cell.script` changes devices over the rounds, in the same way wherever a run takes place."""

import random
from pathlib import Path

import numpy as np
import pytest
from flower_apps import client, priced, train
from harness import Result, copy_example, read_csv
from local_grid import LocalGrid
from owners import Owners, server_line

import mecfl as api
from mecfl.client._hardware.clock import throttled
from mecfl.common._cost.script import Script, read_script
from mecfl.common._settings.resources import ScriptRow

BENCH = "--config-dir conf --config-name bench"
HEAD = "round,name,gain_db,cpu_ghz,budget_j,online\n"
SMALL = "cell.devices=2 cell.samples=100 cell.script=s.csv policy=optimal"


def write(rows, head=HEAD):
    Path("s.csv").write_text(head + "".join(f"{row}\n" for row in rows.split()))


def append(row):
    with Path("s.csv").open("a") as file:
        file.write(f"{row}\n")


def assert_follows_the_example(run):
    assert run.column("gain_db", device="slow") == [-110] * 7 + [-120] * 23
    for name, budget_j in (("fast", 60), ("mid", 30), ("slow", 12)):
        assert run.column("budget_j", device=name) == [budget_j] * 14 + [10] * 16
    assert run.column("cpu_hz", device="mid") == [1.2e9] * 21 + [0.6e9] * 9
    assert run.column("round", status="offline", device="mid") == [22, 23]
    assert run.column("note", status="offline") == ["the script has taken it offline"] * 2


@pytest.mark.parametrize("seed", range(20))
def test_a_value_holds_until_a_later_row_changes_it(seed):
    draw, names = random.Random(seed), ["a", "b", "c"]
    rows = [
        ScriptRow(
            round=draw.randint(1, 9),
            name=draw.choice([None, *names]),
            budget_j=draw.choice([None, 0, draw.random()]),
        )
        for _ in range(12)
    ]
    script = Script(rows)
    for round_ in draw.choices(range(1, 11), k=15):
        wanted = dict.fromkeys(names, np.nan)
        for earlier in range(1, round_ + 1):
            for row in rows:
                if row.round == earlier and row.budget_j is not None:
                    wanted |= dict.fromkeys([row.name] if row.name else names, row.budget_j)
        np.testing.assert_equal(script.column("budget_j", names, round_), list(wanted.values()))


@pytest.mark.slow
def test_a_plan_and_an_emulation_follow_one_file_and_the_papers_algorithm_settles_again(mecfl):
    copy_example("bench")
    plan, run = mecfl(f"plan {BENCH} stop.epsilon=null"), mecfl(f"run {BENCH} stop.epsilon=null")
    assert_follows_the_example(run)
    assert plan.devices == run.devices
    times_s = [row["time_s"] for row in plan.rounds]
    for change, last in ((8, 14), (15, 21), (24, 30)):
        assert abs(times_s[change - 1] / times_s[change - 2] - 1) > 0.01
        assert times_s[last - 1] == pytest.approx(times_s[last - 2], rel=0.01)
        for row in (row for row in plan.devices if row["round"] == last):
            assert row["energy_j"] <= 1.01 * row["budget_j"]
    own = api.plan(["stop.epsilon=null"], config_dir="conf", config_name="bench")
    assert [row["time_s"] for row in own.rounds] == times_s
    assert len(mecfl(f"plan {BENCH} stop.epsilon=1").rounds) == 25  # not before its last change


def test_real_processes_and_flowers_simulation_follow_it_too(mecfl, net):
    copy_example("bench")
    devices = [net.device(name) for name in ("fast", "mid", "slow")]
    net.server(f"{BENCH} stop.epsilon=null").ends()
    for device in devices:
        device.ends()
    assert_follows_the_example(net.run)
    net.run.assert_same_as(mecfl(f"run {BENCH} stop.epsilon=null runtime=simulation"))


def test_a_wrapped_app_follows_it():
    write("2,d00,-120,,, 3,,,0.5,7, 4,d01,,,,false")
    grid = LocalGrid(client(cap=1), 3)
    run = priced("cell.script=s.csv cell.gain_db=-100 policy=optimal", grid, rounds=4, edge=train)
    assert run.column("gain_db", device="d00") == [-100, -120, -120, -120]
    assert {(row["budget_j"], row["cpu_hz"]) for row in run.devices[6:]} == {(7, 5e8)}
    assert run.column("status", round=4) == ["ok", "offline", "ok"]


def test_later_rows_are_taken_up_and_the_past_is_kept(caplog):
    def edit(row):
        if row["round"] == 2:
            write("1,,,,40, 2,d00,-90,,, 4,,,,20, 5,d01,loud,,, 5,d09,,,1, 1,2,3,4,5,6,7")
        if row["round"] == 4:
            Path("s.csv").unlink()

    write("1,,,,30, 6,,,,50,")
    run = api.run([*SMALL.split(), "rounds=6", "stop.epsilon=null", "out=run"], edit)
    assert [row["budget_j"] for row in run.devices[::2]] == [30, 30, 30, 20, 20, 20]
    assert len({row["gain_db"] for row in run.devices[::2]}) == 1
    said = " ".join(run.summary["warnings"])
    for words in ("everybody in round 1", "d00 in round 2", "'loud'", "d09", "line 7", "no such"):
        assert words in said and words in caplog.text
    assert [row["round"] for row in read_csv(Path("run/script.csv"))] == [1, 4, 5]


@pytest.mark.parametrize("is_listed", [False, True])
def test_it_lasts_through_a_resume_and_its_config_repeats_the_run(mecfl, is_listed):
    write("2,d00,-120,,, 4,,,,9,")
    listed = ["cell.script=[{round:2,name:d00,gain_db:-120},{round:4,budget_j:9}]"] * is_listed
    mecfl(f"run {SMALL} rounds=3 stop.epsilon=null out=a", *listed)
    write("2,d00,-80,,, 4,,,,9, 5,d01,,0.3,,")
    run = mecfl("run resume=a rounds=6", *["cell.script=s.csv"] * is_listed)
    assert "d00 in round 2 has changed" in run.err
    assert run.column("gain_db", device="d00")[1:] == [-120] * 5
    assert run.column("cpu_hz", device="d01")[4:] == [3e8] * 2
    Path("s.csv").unlink()
    Path("a").rename("moved")
    mecfl("run --config-dir moved --config-name config").assert_same_as(Result(Path("moved")))


def test_no_script_raises_a_device_above_its_owner_or_its_processor(mecfl, net, monkeypatch):
    def append_in_round_1(message):
        if message.metadata.message_type == "train" and "3," not in Path("s.csv").read_text():
            append("3,,,0.3,2,")

    def noting(speed, *more):
        speeds.append(speed)
        return throttled(speed, *more)

    speeds = []
    monkeypatch.setattr("mecfl.client._hardware.processors.throttled", noting)
    write("2,,,50,500,")
    lines = {"a": "budget_j=20 cpu_ghz=1", "b": "", "c": "profile=pi4"}
    grid = Owners(net, monkeypatch, lines, append_in_round_1)
    run = mecfl(f"{server_line(net)} {SMALL} cell.devices=3 cell.budget_j=40 rounds=3")
    budgets, clocks = (run.column(key) for key in ("budget_j", "cpu_hz"))
    assert budgets == [20, 40, 40, 20, 500, 500, 2, 2, 2]
    assert clocks[3:] == [1e9, 5e10, 1.5e9, 3e8, 3e8, 3e8]
    assert all(row["energy_j"] <= row["budget_j"] for row in run.devices)
    # What each device says that it has spent agrees, so it worked to the same limits.
    for name in "ab":
        spent_j = float(grid.told(name)["Report"][-1].rpartition('"spent_j":')[2].partition(",")[0])
        assert spent_j == pytest.approx(sum(run.column("energy_j", device=name)))
    assert speeds[2] == pytest.approx(
        0.2 * run.column("gamma", device="c")[2]
    )  # of the calibrated device's real clock


def test_a_test_on_the_devices_keeps_to_the_scripts_budget(mecfl):
    write("2,,,0.5,3,")
    run = mecfl(f"run {SMALL} cell.samples=300 rounds=3 evaluate.on=devices cell.battery_j=1000")
    assert all(row["test_j"] and row["energy_j"] <= row["budget_j"] for row in run.devices)
    spent_j = sum(run.column("energy_j", device="d00"))
    assert run.column("battery_j", device="d00")[-1] == pytest.approx(1000 - spent_j)


def test_a_run_that_a_script_has_starved_waits_for_its_next_row(mecfl):
    write("2,,,,0, 30,,,,20,")
    assert mecfl(f"plan {SMALL} rounds=31").rounds[-1]["devices"] == 2


@pytest.mark.parametrize(
    "saved",
    [
        "\ufeffRound;Name;Gain dB;CPU GHz;Budget J;Online\r\n3;d00;-99,5;;;FALSE\r\n;;;;;\r\n",
        "name\tonline\tround\tgain_db\n d00 \tno\t3.0\t\u221299.5",
        'sep=,\n"round","name","gain_db","online",\n"3","d00","-99.5","0",\n',
    ],
)
def test_a_script_reads_the_same_however_it_was_saved(saved):
    Path("s.csv").write_text(saved, newline="")
    assert read_script(Path("s.csv")).rows == [
        ScriptRow(round=3, name="d00", gain_db=-99.5, online=False)
    ]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0,,,,1,", "line 2, column round"),
        (",,,,1,", "line 2, column round: the value is missing"),
        ("1,,120,,,", "column gain_db=120"),
        ("1,,,,,maybe", "column online=maybe"),
        ("1,d07,,,1,", "names d07, but the cell's devices are 'd00', 'd01'"),
    ],
)
def test_a_wrong_script_is_refused_before_the_run(mecfl, rows, words):
    write(rows)
    run = mecfl(f"plan {SMALL}", status=2)
    assert words in run.err and not run.folder.exists()


def test_a_misspelt_name_column_does_not_mean_everybody(mecfl):
    write("2,d00,5", head="round,device,budget_j\n")
    assert "no column name" in mecfl(f"plan {SMALL}", status=2).err
    wrong = mecfl("plan cell.script=[{round:1,gain:3}]", status=2)
    assert "gain is not a setting" in wrong.err
