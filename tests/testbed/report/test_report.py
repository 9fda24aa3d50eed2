import html
import json
import os
import re
import shutil
import statistics
from pathlib import Path

import httpx
import pytest
from harness import free_ports, read_csv, until
from selenium import webdriver

NAMES = ["<script>alert(1)</script>", "=1+1", "$x^$", "_<b>&"]


@pytest.fixture(scope="module")
def browser():
    binary, driver = (
        shutil.which("chromium") or shutil.which("google-chrome"),
        shutil.which("chromedriver"),
    )
    assert binary and driver, "install Chromium and its driver; on Debian, `make test` does"
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync" + " no-sandbox" * (os.geteuid() == 0)
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def open_page(browser, path):
    """The page's text, once it is known to ask for nothing else and to fit a phone."""
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride",
        {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": False},
    )
    browser.get_log("performance")
    browser.get(url := path.absolute().as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    }
    assert {one for one in asked if not one.startswith(("data:", "chrome"))} == {url}
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 375
    assert browser.find_elements("tag name", "script") == []
    return browser.find_element("tag name", "body").text


def charts(browser):
    return [
        svg
        for svg in browser.find_elements("css selector", "figure svg")
        if svg.size["height"] > 150
    ]


def test_a_runs_page_has_its_charts_and_keeps_names_as_text(mecfl, browser):
    Path("cell.csv").write_text(
        "name,gain_db,cpu_ghz,budget_j\n" + "".join(f"{name},-100,1.2,30\n" for name in NAMES)
    )
    run = mecfl("run cell.file=cell.csv rounds=4 dropout=0.2 report=true")
    text = open_page(browser, run.folder / "report.html")
    assert len(charts(browser)) == 13
    for expected in (*NAMES, f"{run.summary['accuracy']:.1%}", "no meter measured it", "dropped"):
        assert expected in text
    assert ("Broken" in text) == (run.summary["worst_budget_use"] > 1.005)
    assert set(run.column("device")) == {*NAMES, "'=1+1"} - {"=1+1"}


def test_a_sweep_of_plans_is_compared_by_what_differs(mecfl, browser):
    sweep = mecfl("plan -m policy=paper,optimal cell.devices=200 rounds=3")
    mecfl("report", sweep.folder)
    assert "Settings that differ: policy, offload.reuse" in open_page(
        browser, sweep.folder / "report.html"
    )
    assert len(charts(browser)) == 4
    mecfl("report", sweep.folder / "1")
    text = open_page(browser, sweep.folder / "1" / "report.html")
    assert "a plan does not train" in text
    assert "Kept" in text
    assert "neither a run folder" in mecfl("report nowhere", status=2).err


def test_a_comparisons_reader_chooses_the_axis(mecfl, browser):
    line = "compare.methods=[fedavg,hybrid] compare.trials=0 compare.seeds=[1] compare.target=0.5"
    run = mecfl(f"compare {line} cell.devices=2 compare.workers=1 out=compared")
    open_page(browser, run.folder / "report.html")
    labels = browser.find_elements("css selector", ".choice label")
    assert [label.text for label in labels] == ["Seconds", "Joules", "Rounds"]
    figures = browser.find_elements("css selector", ".choice figure")
    for label, chosen in zip(labels, figures, strict=True):
        label.click()
        assert [figure for figure in figures if figure.is_displayed()] == [chosen]


def test_runs_of_unlike_length_are_compared_by_round_and_by_accuracy(mecfl, browser):
    long, short = (mecfl(f"run cell.devices=2 rounds={rounds}") for rounds in (4, 2))
    mecfl("report", long.folder, short.folder, mecfl("plan").folder, "out=mixed.html")
    assert "Modelled, to" not in open_page(browser, Path("mixed.html"))  # a plan reaches nothing

    mecfl("report", long.folder, short.folder, "out=both.html")
    open_page(browser, Path("both.html"))
    heads, *rows = (
        [cell.get_attribute("textContent") for cell in row.find_elements("xpath", "*")]
        for row in browser.find_element("tag name", "table").find_elements("tag name", "tr")
    )
    first, second = (dict(zip(heads, row, strict=True)) for row in rows)
    to_target = f"Modelled, to {int(100 * short.summary['accuracy'])}%"
    assert first[to_target] == second[to_target] == second["Modelled, in all"]
    assert first["Modelled, a round"].startswith(f"{long.summary['time_s'] / 4:.3g} s")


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


def test_a_server_shows_its_page_live_and_read_only(net):
    server = net.server(
        "cell.devices=1 rounds=99999 stop.epsilon=null", f"server.page_port={free_ports(1)[0]}"
    )
    server.says("Live report")
    link = re.search(r"http://127.0.0.1:\d+/", server.output)[0]
    with httpx.Client(timeout=60, trust_env=False) as client:
        until(lambda: "No round has finished" in client.get(link).text)
        net.device("d00")
        until(lambda: "Accuracy against rounds" in client.get(link).text)
        assert client.post(link).status_code == 405
        assert client.get(link + "model.pt").status_code == 404
        assert client.get(link, headers={"host": "elsewhere.example"}).status_code == 403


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
    assert page.count('<tr class="run">') == 2
    assert f"{statistics.mean(times_s):.3g} ± {statistics.stdev(times_s):.2g} s" in page
