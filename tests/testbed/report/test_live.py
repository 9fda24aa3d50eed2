"""A browser stays on the live page from before the first join until the server has exited."""

import re
import signal

import httpx
import pytest
from browsing import pick, sort_by, table
from harness import free_ports, until


@pytest.fixture
def watch(net, browser):
    """Starts a server for two devices, and opens its page."""

    def start(line):
        net.invite("a", "b")
        page = f"server.page_port={free_ports(1)[0]}"
        server = net.server(f"cell.devices=2 stop.epsilon=null {line}", page, "report=true")
        server.says("Live report")
        browser.get(link := re.search(r"http://127.0.0.1:\d+/", server.output)[0])
        browser.execute_script("window.isSamePage = true")
        return server, link

    return start


def shows(browser, text):
    def page():
        return browser.find_element("tag name", "body").text

    until(lambda: text in page(), explain=page)


def statuses(browser):
    return [row["Status"] for row in table(browser, "Status")]


def test_a_finished_run_names_its_report(net, browser, watch):
    server, link = watch("rounds=3 cell.battery_j=9000")
    shows(browser, "Waiting for devices: 0 of 2 joined")
    assert statuses(browser) == ["awaited", "awaited"]
    net.device("a")
    shows(browser, "1 of 2 joined")
    assert statuses(browser) == ["joined", "awaited"]
    with httpx.Client(base_url=link, trust_env=False) as client:
        now = client.get("status.json").json()
        assert (now["state"], [one["connected"] for one in now["devices"]]) == ("waiting", [1, 0])
        assert now["devices"][0]["last_heard_s"] < 10
        assert client.post("").status_code == 405
        assert client.get("model.pt").status_code == 404
        for path in ("", "status.json", "events"):
            assert client.get(path, headers={"host": "elsewhere.example"}).status_code == 403

    net.device("b")
    server.ends()
    shows(browser, "The run has finished after 3 rounds")
    shows(browser, f"The report is {net.run.folder / 'report.html'}")
    shows(browser, "Timeline of round 3")
    for shown, row in zip(table(browser, "Status"), net.run.devices[-2:], strict=True):
        figures = [
            shown[key].replace(",", "") for key in ("Modelled (s)", "Rate (Mbit/s)", "Battery (J)")
        ]
        expected = [row["time_s"], row["rate_bps"] / 1e6, row["battery_j"]]
        assert (shown["Status"], list(map(float, figures))) == ("ok", pytest.approx(expected, 0.01))
        assert 0 < float(shown["Measured (s)"]) < 60
    assert browser.execute_script("return window.isSamePage")
    assert not browser.find_element("id", "lost").is_displayed()


def test_the_reader_keeps_their_place_until_the_run_is_interrupted(net, browser, watch):
    server, _ = watch("rounds=99999 pace=true cell.samples=100 cost.latency_s=0.5")
    for name in "ab":
        net.device(name)
    shows(browser, "Accuracy against rounds")
    pick(browser, "device", "b")
    pick(browser, "round", 1)
    sort_by(browser, "Devices", "Device")
    button = sort_by(browser, "Devices", "Device")
    scrolled = "return document.querySelector('[aria-label=Settings]').scrollTop"
    browser.execute_script(f"{scrolled} = 300")
    drawn = table(browser, "Devices")[0]["Rounds"]
    until(lambda: table(browser, "Devices")[0]["Rounds"] != drawn)

    server.send_signal(signal.SIGINT)
    server.ends(130)
    shows(browser, f"The run was interrupted after {len(net.run.rounds)} rounds")
    shows(browser, "report.html")
    shows(browser, "Timeline of round 1\n")
    assert [row["Device"] for row in table(browser, "Devices")] == ["b", "a"]
    assert browser.find_elements("class name", "picked-line")
    assert (browser.switch_to.active_element, browser.execute_script(scrolled)) == (button, 300)


def test_a_failed_run_says_why_and_who_declined(net, browser, watch):
    server, _ = watch("experiment=own server.wait_s=8")
    net.device("a")  # it has no data of its own
    assert "on the devices' own data" in browser.title
    server.ends(1)
    shows(browser, "The run has failed after 0 rounds: waited 8 s")
    shows(browser, "No report was written")
    assert statuses(browser) == ["declined", "awaited"]
    assert "data" in table(browser, "Status")[0]["Note"]


def test_a_server_that_is_killed_is_noticed(browser, watch):
    server, _ = watch("")
    shows(browser, "Waiting")
    server.kill()
    shows(browser, "The server cannot be reached")
