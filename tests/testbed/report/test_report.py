import html
import json
import shutil
import statistics
from pathlib import Path

import pytest
from browsing import charts, linked_files, open_page, pick, sort_by, table
from harness import ROOT, read_csv

from mecfl.testbed._output import with_spread
from mecfl.testbed._report.naming import short_names

NAMES = ["</script><script>x()//", "=1+1", "$x^$", "_<b>&"]


def write_cell(names):
    rows = (f"{name},{-95 - 5 * at},1.2,30\n" for at, name in enumerate(names))
    Path("cell.csv").write_text("name,gain_db,cpu_ghz,budget_j\n" + "".join(rows))


def number(text):
    return float(text.replace(",", ""))


def test_a_runs_page_has_its_charts_and_keeps_names_as_text(mecfl, browser):
    write_cell(NAMES)
    run = mecfl("run cell.file=cell.csv rounds=4 dropout=0.2 report=true")
    text = open_page(browser, run.folder / "report.html")
    assert len(charts(browser)) == 15
    for expected in (*NAMES, f"{run.summary['accuracy']:.1%}", "no meter measured it", "dropped"):
        assert expected in text
    assert ("Broken" in text) == (run.summary["worst_budget_use"] > 1.005)
    assert set(run.column("device")) == {*NAMES, "'=1+1"} - {"=1+1"}
    for name in NAMES:
        pick(browser, "device", name)
        assert browser.find_element("css selector", "tr.picked td").text == name
    assert browser.get_log("browser") == []


def test_the_picked_device_is_drawn_on_its_own_line_in_every_chart(mecfl, browser):
    write_cell(names := ["sensor-01-north", "sensor-02-north", "far"])
    mecfl("report", folder := mecfl("plan cell.file=cell.csv rounds=5").folder)
    open_page(browser, folder / "report.html")
    # For each chart of lines: the picked line's box, and those of the lines that Matplotlib drew.
    boxes = """const box = path => ['x', 'y', 'width', 'height'].map(key => path.getBBox()[key]);
    const all = (root, selector) => [...root.querySelectorAll(selector)];
    return all(document, '.picked-line[stroke-width="3"]').map(line =>
        [box(line), all(line.parentNode, 'path[style*="width: 1.8"][clip-path]').map(box)]);"""
    for at, name in enumerate(sorted(names)):
        pick(browser, "device", name)
        found = browser.execute_script(boxes)
        assert len(found) == 7
        for picked, drawn in found:
            assert picked == pytest.approx(drawn[at], abs=1)
        assert [one.text for one in browser.find_elements("class name", "picked-name")] == [
            f"▸{name}"
        ] * 2
    browser.find_element("xpath", "//td[.='far']").click()
    assert browser.find_element("name", "device").get_attribute("value") == "far"
    pick(browser, "device", "none")
    assert not browser.find_elements("css selector", ".picked, .picked-line, .picked-name")


def test_any_round_shows_its_timeline_and_its_band_for_any_device(mecfl, browser):
    run = mecfl("plan cell.devices=30 rounds=4 cost.latency_s=1")
    mecfl("report", run.folder)
    open_page(browser, run.folder / "report.html")
    # The length of the picked device's bar of one kind, as a reader takes it from the axis.
    shown = r"""const figure = document.querySelectorAll('figure')[arguments[0]];
    const moved = name => [...figure.querySelectorAll(`[data-moved^="${name}"] > *`)];
    const bars = moved(`bars-${arguments[1]}`)[0].getAttribute('d');
    const row = moved('row-').findIndex(label => label.textContent[0] == '▸');
    const [, from, to] = [...bars.matchAll(/M([\d.]+) [\d.]+H([\d.]+)/g)][row];
    const [first, , , , last] = moved('tick-');
    return (to - from) / (last.getAttribute('x') - first.getAttribute('x')) * last.textContent;"""
    for round_ in (1, 3):
        rows = sorted((r for r in run.devices if r["round"] == round_), key=lambda r: r["time_s"])
        pick(browser, "round", round_)
        assert f"Timeline of round {round_}" in browser.find_element("tag name", "figcaption").text
        for row in (rows[0], rows[-1]):  # the fastest is shown only when it is picked
            pick(browser, "device", row["device"])
            about = 0.01 * run.rounds[round_ - 1]["time_s"]
            assert browser.execute_script(shown, 0, 2) == pytest.approx(row["train_s"], abs=about)
            share = 100 * row["upload_share"]
            assert browser.execute_script(shown, 1, 1) == pytest.approx(share, abs=0.1)


def test_the_devices_joules_add_up_to_the_headline_and_sort(mecfl, browser):
    line = "plan experiment=mixed cell.devices=8 policy=fedavg selection=random selection.count=3"
    mecfl("report", (run := mecfl(line, "rounds=9")).folder)
    text = open_page(browser, run.folder / "report.html")
    members = {row["device"]: row["total_j"] for row in read_csv(run.folder / "members.csv")}
    totals = {row["Device"]: number(row["Total (J)"]) for row in table(browser, "Devices")}
    totals |= {r["Device"]: number(r["Total (J)"]) for r in table(browser, "Devices", "tFoot")}
    edge_j, all_j = members.pop("edge"), run.summary["total_j"]
    expected = members | {"All devices": all_j - edge_j, "Edge": edge_j, "Everybody": all_j}
    assert totals == pytest.approx(expected, rel=0.006)
    assert "% of budget" not in text  # no budget binds
    for is_reversed in (False, True):
        sort_by(browser, "Devices", "Total (J)")
        column = [number(row["Total (J)"]) for row in table(browser, "Devices")]
        assert column == sorted(column, reverse=is_reversed) and len(set(column)) > 3


def test_a_page_reads_without_its_script_and_in_the_dark(mecfl, browser):
    mecfl("report", folder := mecfl("plan rounds=2").folder)
    colour = "return getComputedStyle(document.body).backgroundColor"
    open_page(browser, folder / "report.html")
    light = browser.execute_script(colour)
    dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
    assert browser.execute_script(colour) != light
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        browser.refresh()
        assert "Timeline of round 2" in browser.find_element("tag name", "body").text
        assert not browser.find_element("name", "device").is_displayed()
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})


@pytest.mark.parametrize(
    ("settings", "title"),
    [
        ("method=hybrid", "Hybrid, planned"),
        ("method=hybrid policy=fedavg", "Policy fedavg, planned"),
        ("method=fedavg selection=random", "FedAvg with selection=random, planned"),
    ],
)
def test_the_title_names_a_method_only_as_far_as_it_ran(mecfl, settings, title):
    mecfl("report", folder := mecfl(f"plan {settings} rounds=1").folder)
    assert f"<h1>{title}</h1>" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    "form", ["{}-a-long-tail-of-words", "a-long-head-of-words-{}", "x" * 30 + "{}" + "y" * 30]
)
def test_long_names_get_short_labels_that_differ(form):
    labels = short_names([form.format(number) for number in range(120)])
    assert len(set(labels)) == 120 and max(map(len, labels)) <= 16


def test_rounding_errors_are_no_spread():
    assert [with_spread(own) for own in ([0.1 + 0.2, 0.3], [1, 3])] == ["0.3", "2 ± 1.4"]


def test_a_device_whose_battery_is_empty_keeps_its_last_score(mecfl):
    line = "run method=fedavg cell.devices=4 evaluate.on=devices cell.battery_j=[2,40] rounds=9"
    run = mecfl(line)
    scores = read_csv(run.folder / "scores.csv")
    worst, last = scores[0], run.summary["tested_round"]
    assert len(scores) == 4 > run.summary["tested_devices"]
    assert worst["round"] < last and run.summary["worst_score"] == worst["accuracy"]
    assert f"in round {worst['round']:.0f}, which was its last test" in run.out


def test_a_sweep_of_plans_is_compared_by_what_differs(mecfl, browser):
    sweep = mecfl("plan -m policy=paper,optimal cell.devices=200 rounds=3")
    mecfl("report", sweep.folder)
    assert "Settings that differ: policy, offload.reuse" in open_page(
        browser, sweep.folder / "report.html"
    )
    assert len(charts(browser)) == 4
    assert all("policy=optimal" in chart.text for chart in charts(browser))
    assert [row["Run"] for row in table(browser, "Runs")] == ["policy=paper", "policy=optimal"]
    assert {file.suffix for file in linked_files(browser)} == {".html", ".pdf", ".csv"}
    assert [row["policy"] for row in read_csv(sweep.folder / "table.csv")] == ["paper", "optimal"]
    browser.find_element("link text", "1").click()
    assert browser.title.startswith("Policy optimal")
    mecfl("report", sweep.folder / "1")
    text = open_page(browser, sweep.folder / "1" / "report.html")
    assert "a plan does not train" in text
    assert "Kept" in text
    assert "neither a run folder" in mecfl("report nowhere", status=2).err


def test_a_comparisons_reader_chooses_the_axis(mecfl, browser):
    line = "compare.methods=[fedavg,hybrid] compare.trials=0 compare.seeds=[1] compare.target=0.5"
    run = mecfl(f"compare {line} cell.devices=2 compare.workers=1 out=compared report=true")
    text = open_page(browser, run.folder / "report.html")
    assert "No method was tuned" in text and "were tuned" not in text
    assert "partition=iid" in text and "takes the least energy" in text
    assert len(set(linked_files(browser))) == 2 + 3 + 2 * 6  # runs, tables, and figures
    labels = browser.find_elements("css selector", ".choice label")
    assert [label.text for label in labels] == ["Seconds", "Joules", "Rounds"]
    figures = browser.find_elements("css selector", ".choice figure")
    for label, chosen in zip(labels, figures, strict=True):
        label.click()
        assert [figure for figure in figures if figure.is_displayed()] == [chosen]
    browser.find_elements("link text", "1")[1].click()
    assert browser.title.startswith("Hybrid on")


@pytest.mark.parametrize("name", ["1/run", "2/run", "3/run", "1/comparison", "3/comparison"])
def test_stored_folders_of_every_format_get_the_pages(mecfl, browser, name):
    mecfl("report", folder := Path(shutil.copytree(ROOT / "tests/formats" / name, "stored")))
    open_page(browser, folder / "report.html")
    if "comparison" in name:
        open_page(browser, next(file for file in linked_files(browser) if file.suffix == ".html"))
    *_, everybody = table(browser, "Devices", "tFoot")
    assert f"{everybody['Total (J)']} J" in browser.find_element("class name", "answers").text
    pick(browser, "round", 1)
    pick(browser, "device", table(browser, "Devices")[0]["Device"])
    assert browser.find_elements("class name", "picked-line") and not browser.get_log("browser")


def test_runs_are_compared_to_the_target_that_the_finished_ones_held(mecfl, browser):
    long, short = (mecfl(f"run cell.devices=2 rounds={rounds}") for rounds in (6, 4))
    stopped = mecfl("run cell.devices=2 rounds=3 train.lr=0.0001")
    summary = json.dumps(stopped.summary | {"stop_reason": "interrupted"})
    (stopped.folder / "summary.json").write_text(summary)
    mecfl("report", long.folder, short.folder, stopped.folder, mecfl("plan").folder, "out=a.html")
    open_page(browser, Path("a.html"))
    first, second, third, plan = table(browser, "Runs")
    held = min(row["accuracy"] for row in short.rounds[1:])
    to_target, spent_s = f"Modelled, to {int(100 * held)}%", short.rounds[0]["time_s"]
    assert first[to_target] == second[to_target]
    assert first[to_target].startswith(f"{spent_s + short.rounds[1]['time_s']:.3g} s")
    assert (third["State"], third[to_target], plan[to_target]) == ("interrupted", "missed", "")
    assert first["Modelled, a round"].startswith(f"{long.summary['time_s'] / 6:.3g} s")
    assert Path("a_files/table.csv").absolute() in linked_files(browser)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("cell=listed policy=fedavg", "laptop held it up"),
        ("cell=listed policy=fixed policy.delta=0.9", "The edge server's training held it up"),
        ("cell.budget_j=0", "no_energy"),
    ],
)
def test_the_page_says_who_held_the_round_up(mecfl, settings, expected):
    folder = mecfl(f"plan {settings} rounds=1").folder
    mecfl("report", folder)
    assert expected in html.unescape((folder / "report.html").read_text())


@pytest.mark.slow
def test_reproduce_writes_eight_figures_and_computes_its_verdicts(mecfl):
    folder = mecfl("reproduce cell.samples=300 rounds=8").folder
    assert [len(list(folder.glob(f"fig*.{suffix}"))) for suffix in ("png", "pdf", "csv")] == [8] * 3
    verdicts = {row["Claim"]: row["Verdict"] for row in read_csv(folder / "claims.csv")}
    assert verdicts["Delta 0 is traditional FL"] == verdicts["Energy rises with gamma"] == "holds"
    assert verdicts["Loss falls as gamma rises"] == "does not hold"
    table = read_csv(folder / "fig4-by-gamma.csv")
    fewer = [row["Mean test loss: if a slower CPU does fewer steps"] for row in table]
    assert fewer[0] > fewer[-1] == table[0]["Mean test loss: the paper's equations"]


@pytest.mark.slow
def test_runs_that_differ_only_in_their_seed_are_averaged(mecfl):
    sweep = mecfl("plan -m policy=fedavg,optimal seed=1,2,3 rounds=1")
    mecfl("report", sweep.folder)
    page = (sweep.folder / "report.html").read_text()
    times_s = [read_csv(sweep.folder / f"{n}/rounds.csv")[0]["time_s"] for n in range(3)]
    assert page.count("<td>finished</td>") == 2
    assert f"{statistics.mean(times_s):.3g} ± {statistics.stdev(times_s):.2g} s" in page


def test_a_page_of_several_runs_replaces_no_file_of_the_users(mecfl):
    for name in ("mine/a", "mine/b", "sweep/0", "sweep/1"):
        mecfl(f"plan rounds=1 cell.devices=2 out={name}")
        Path(name).with_name("table.csv").write_text("mine")
    mecfl("report mine")
    assert "is not a table that mecfl wrote" in mecfl("report sweep", status=2).err
    assert {path.read_text() for path in Path().glob("*/table.csv")} == {"mine"}
